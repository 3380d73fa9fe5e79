/* Draws from a table of probabilities. _backends/numpy.py has the contract, and the same in NumPy. */
#include "values.h"

/* The guide table has an entry for each of this many equal slices of 0..1. */
enum { SLICES = 2048 };

static size_t slice_of(double probability) {
    return probability > 0 ? (size_t)(int)(probability < 1 ? probability * SLICES : SLICES) : 0;
}

/* For each draw, the first outcome at which the CDF exceeds it, or else the last outcome. */
static void inverse_cdf(const char *outcomes, const char *cdf, size_t width, const char *draws,
                        size_t n_draws, int64_t *out) {
    /* Where to start in each slice: after the entries that lie in earlier ones. */
    size_t guide[SLICES + 2] = {0}, last = width - 1;
    for (size_t at = 0; at < last; at++) guide[slice_of(f64(cdf, at)) + 1] = at + 1;
    for (size_t slice = 1, at = 0; slice <= SLICES; slice++)
        guide[slice] = at = guide[slice] > at ? guide[slice] : at;

    for (size_t i = 0; i < n_draws; i++) {
        double draw = f64(draws, i);
        size_t at = guide[slice_of(draw)];
        at += (at < last) & (f64(cdf, at) <= draw); /* one step is common, so it takes no branch */
        while (f64(cdf, at) <= draw && at < last) at++;
        out[i] = (int64_t)u64(outcomes, at);
    }
}
