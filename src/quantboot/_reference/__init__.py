"""The work behind `quantboot.reference`. It borrows no logic from the rest of the package."""
