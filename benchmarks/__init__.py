"""Speed and memory, each beside a peer in the same run. Every module prints Markdown tables."""
