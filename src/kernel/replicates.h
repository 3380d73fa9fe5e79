/* Make the replicates of a difference, and summarise them while they are in the cache.
 * _intervals/replicates.py has the contract, and the same for any array library. */
#include <math.h>

#include "compare.h"

enum { PILOT = 256 };

/* One column at one quantile. Replicate i of an arm is the value at its place i. */
typedef struct {
    const double *control, *treatment;
    const uint32_t *control_places, *treatment_places;
    const double *scale; /* what a difference from each control value is divided by, or NULL */
    int is_float32;
    size_t n, depth;
    double *replicates;
    double *spare; /* room for n values */
} Column;

typedef struct {
    double from_below, from_above, low, high, total, sum_of_squares;
} Summary;

/* Make the `n` replicates from `start` on. Each step has its own loop, so that it vectorises. */
INLINE void subtract(Column c, size_t start, size_t n) {
    const uint32_t *c_places = c.control_places + start, *t_places = c.treatment_places + start;
    double *x = c.replicates + start;
    UNROLL
    for (size_t i = 0; i < n; i++) x[i] = c.treatment[t_places[i]] - c.control[c_places[i]];
    /* A double that is rounded to a float is exactly what arithmetic in floats gives. */
    for (size_t i = 0; c.is_float32 && i < n; i++) x[i] = (float)x[i];
    if (c.scale) {
        for (size_t i = 0; i < n; i++) {
            double lift = x[i] / c.scale[c_places[i]];
            x[i] = lift == lift ? lift : (x[i] > 0) - (x[i] < 0);
        }
        for (size_t i = 0; c.is_float32 && i < n; i++) x[i] = (float)x[i];
    }
    for (size_t i = 0; i < n; i++) x[i] = x[i] == x[i] ? x[i] : 0;
}

/* The value that a sort would put at place k. `x` is in random order, and is overwritten. */
INLINE double select_at(double *x, size_t n, size_t k) {
    for (;;) {
        double pivot = x[0];
        size_t below = 0, above = 0, kept = 0;
        for (size_t i = 0; i < n; i++) {
            below += x[i] < pivot;
            above += x[i] > pivot;
        }
        if (k < below) {
            for (size_t i = 0; i < n; i++) kept += (x[kept] = x[i]) < pivot;
        } else if (k >= n - above) {
            for (size_t i = 0; i < n; i++) kept += (x[kept] = x[i]) > pivot;
            k -= n - above;
        } else {
            return pivot;
        }
        n = kept;
    }
}

/* The replicate at `depth` from one end. It is sought among those beyond a cut that the first few
 * suggest, and among all if that leaves too few. */
INLINE double bound(Column c, int is_upper, Compare compare) {
    double *tail = c.spare, expected = (double)c.depth * PILOT / (double)c.n;
    size_t n_tail = 0, pilot_depth = (size_t)(expected + 3 * sqrt(expected) + 3);
    if (c.n >= 4 * PILOT && pilot_depth < PILOT / 2) {
        memcpy(tail, c.replicates, PILOT * sizeof *tail);
        double cut = select_at(tail, PILOT, is_upper ? PILOT - pilot_depth : pilot_depth - 1);
        if (!is_upper) cut = nextafter(cut, INFINITY);
        size_t start = 0;
        for (; start + TILE <= c.n; start += TILE) {
            const double *tile = c.replicates + start;
            uint64_t reached = compare(F64, (const char *)tile, (const char *)&cut);
            for (uint64_t beyond = is_upper ? reached : ~reached; beyond; beyond &= beyond - 1)
                tail[n_tail++] = tile[lowest_bit(beyond)];
        }
        for (; start < c.n; start++)
            if ((c.replicates[start] >= cut) == is_upper) tail[n_tail++] = c.replicates[start];
    }
    if (n_tail < c.depth) {
        n_tail = c.n;
        memcpy(tail, c.replicates, c.n * sizeof *tail);
    }
    return select_at(tail, n_tail, is_upper ? n_tail - c.depth : c.depth - 1);
}

INLINE Summary summarise(Column c, Compare compare) {
    /* A compiler may not reorder a sum, so each place in a tile has sums of its own. */
    double totals[TILE] = {0}, squares[TILE] = {0};
    size_t from_below = 0, from_above = 0;
    for (size_t start = 0; start < c.n; start += TILE) {
        size_t n = c.n - start < TILE ? c.n - start : TILE;
        subtract(c, start, n);
        const double *x = c.replicates + start, first = c.replicates[0];
        for (size_t i = 0; i < n; i++) {
            from_below += x[i] <= 0;
            from_above += x[i] >= 0;
            totals[i] += x[i] - first;
            squares[i] += (x[i] - first) * (x[i] - first);
        }
    }
    Summary s = {(double)from_below, (double)from_above, -INFINITY, INFINITY, 0, 0};
    for (size_t i = 0; i < TILE; i++) s.total += totals[i], s.sum_of_squares += squares[i];
    if (c.depth) s.low = bound(c, 0, compare), s.high = bound(c, 1, compare);
    return s;
}

static Summary summarise_portable(Column c) { return summarise(c, compare_portable); }

#ifdef AVX2
AVX2 static Summary summarise_avx2(Column c) { return summarise(c, compare_avx2); }
#endif
