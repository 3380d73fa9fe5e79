/* Draws from a table of probabilities.
 * _backends/numpy.py has the contract, and the same in NumPy. */
#include "values.h"

/* The guide table has an entry for each of this many equal slices of 0..1, as in numpy.py. */
enum { SLICES = 8192 };

INLINE int slice_of(double probability) {
    double position = probability * SLICES;
    position = position > 0 ? position : 0;
    return (int)(position < SLICES - 1 ? position : SLICES - 1);
}

/* For each draw, the first place at which the CDF exceeds it, or else the last place. */
static void search_cdf(const char *cdf, int32_t width, const char *draws, const uint32_t *slices,
                       size_t n, int32_t *out) {
    /* A slice in which the CDF takes a step holds the complement of where to start searching. */
    int32_t guide[SLICES], last = width - 1, slice = 0;
    for (int32_t at = 0; at < last; at++) {
        int step = slice_of(f64(cdf, (size_t)at));
        for (; slice < step; slice++) guide[slice] = at;
        if (slice == step) guide[slice++] = ~at;
    }
    for (; slice < SLICES; slice++) guide[slice] = last;

    UNROLL
    for (size_t i = 0; i < n; i++) {
        int32_t at = guide[slices[i] % SLICES];
        if (at < 0) {
            at = ~at;
            /* One step is usual, so the first is taken without a branch. */
            at += f64(cdf, (size_t)at) <= f64(draws, i);
            while (f64(cdf, (size_t)at) <= f64(draws, i) && at < last) at++;
        }
        out[i] = at;
    }
}
