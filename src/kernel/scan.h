/* The passes over values. kernel.py has their contracts, and the same in NumPy. */
#include "compare.h"

enum { PREFETCH_BYTES = 2048, N_CELLS = 1 << 15, MAX_BINS_TO_LOOK_UP = 1 << 15 };

#define SCALE 0.7 /* as in kernel.py */

/* A rising map from values to cells, as in kernel.py. */
typedef struct {
    double origin;
    float offset;
    int shift, first;
} Grid;

typedef struct {
    const char *values, *edges;
    ptrdiff_t stride; /* of the values, in bytes */
    Small small;
    size_t n_bins;
    const uint8_t *keep;
    int64_t *counts;
    char *out;
    size_t capacity;
    Grid grid;
    const char *ties; /* NULL, or a value for each cell, which splits it in three */
    /* For each cell, the bin of its least value, plus `n_bins` if its values need a closer look. */
    const uint16_t *table;
    /* The values from `start` to `stop` are still to be read. */
    size_t start, stop, n_kept;
} Scan;

INLINE int32_t cell_of(Grid grid, double value) {
    /* Positive floats rise with their bits, and the bits of negative ones are negative. */
    float distance = (float)((value - grid.origin) * SCALE) + grid.offset;
    int32_t cell = i32((const char *)&distance, 0) >> grid.shift;
    cell = (cell < grid.first ? grid.first : cell) - grid.first;
    cell = cell < N_CELLS - 2 ? cell : N_CELLS - 2;
    return distance == distance ? cell : N_CELLS - 1;
}

INLINE void widen(Small small, const char *values, ptrdiff_t stride, size_t n, char *out) {
    for (size_t i = 0; i < n; i++) {
        const char *x = values + (ptrdiff_t)i * stride;
        int32_t value = small == I16   ? i16(x, 0)
                        : small == U16 ? u16(x, 0)
                        : small == I8  ? i8(x, 0)
                                       : u8(x, 0);
        memcpy(out + 4 * i, &value, 4);
    }
}

/* The next tile, of which `*n` values count. A short, strided or small one is copied to `spare`. */
INLINE const char *next_tile(Dtype t, const Scan *s, char *spare, size_t *n) {
    const char *tile = s->values + (ptrdiff_t)s->start * s->stride;
    *n = s->stop - s->start < TILE ? s->stop - s->start : TILE;
    if (t == I32 && s->small) {
        /* Only a loop whose arguments are constants is vectorised. */
        int is_whole = *n == TILE;
        if (is_whole && s->small == I16 && s->stride == 2) widen(I16, tile, 2, TILE, spare);
        else if (is_whole && s->small == U16 && s->stride == 2) widen(U16, tile, 2, TILE, spare);
        else if (is_whole && s->small == I8 && s->stride == 1) widen(I8, tile, 1, TILE, spare);
        else if (is_whole && s->small == U8 && s->stride == 1) widen(U8, tile, 1, TILE, spare);
        else widen(s->small, tile, s->stride, *n, spare);
        return spare;
    }
    if (*n < TILE || s->stride != (ptrdiff_t)itemsize(t)) {
        UNROLL
        for (size_t i = 0; i < *n; i++) copy_value(t, spare, i, tile + (ptrdiff_t)i * s->stride, 0);
        return spare;
    }
    for (size_t at = 0; at < TILE * itemsize(t); at += 64) {
        PREFETCH((uintptr_t)tile + PREFETCH_BYTES + at);
    }
    return tile;
}

/* The cell of tile[i], or with `ties` which part of it. */
INLINE size_t part_of(Dtype t, const char *tile, size_t i, size_t cell, const char *ties) {
    if (!ties) return cell;
    return 3 * cell + (size_t)at_least(t, tile, i, ties, cell) +
           (size_t)exceeds(t, tile, i, ties, cell);
}

/* Count the values in each cell, or if there is an `out`, keep those of some cells. */
INLINE void by_cells(Dtype t, Scan *scan, const char *ties) {
    Scan s = *scan; /* a copy, which the compiler knows that no store changes */
    char spare[TILE * 8] = {0};
    size_t n_kept = 0;
    for (size_t n; s.start < s.stop; s.start += n) {
        const char *tile = next_tile(t, &s, spare, &n);
        int32_t cells[TILE];
        for (size_t i = 0; i < TILE; i++) cells[i] = cell_of(s.grid, as_double(t, tile, i));
        if (s.out) {
            UNROLL
            for (size_t i = 0; i < n; i++) {
                size_t is_kept = s.keep[part_of(t, tile, i, (size_t)cells[i], ties)] & 1u;
                /* A value that is not kept is overwritten by the next. */
                copy_value(t, s.out, n_kept, tile, i);
                n_kept += is_kept;
            }
        } else {
            UNROLL
            for (size_t i = 0; i < n; i++) s.counts[part_of(t, tile, i, (size_t)cells[i], ties)]++;
        }
    }
    scan->n_kept = n_kept;
}

INLINE void by_cells_or_parts(Dtype t, Scan *s) {
    if (s->ties) by_cells(t, s, s->ties);
    else by_cells(t, s, NULL); /* as a constant, it removes the test from the loops */
}

/* Values that find no room in `out` are dropped. The counts tell the caller so. */
INLINE void store(Dtype t, Scan *s, const char *tile, size_t i, int is_wanted) {
    if (s->n_kept >= s->capacity) return;
    copy_value(t, s->out, s->n_kept, tile, i); /* the next overwrites one that is not wanted */
    s->n_kept += (size_t)is_wanted;
}

/* With few edges, compare the tile with each. */
INLINE void compare_tile(Dtype t, Scan *s, const char *tile, size_t n, Compare compare) {
    uint64_t wanted = 0, above = 0;
    for (size_t bin = s->n_bins; bin--;) {
        uint64_t reached = UINT64_MAX >> (TILE - n);
        if (bin || is_float(t)) reached &= compare(t, tile, s->edges + bin * itemsize(t));
        s->counts[bin] += count_bits(reached ^ above);
        wanted |= s->keep[bin] ? reached ^ above : 0;
        above = reached;
    }
    for (; wanted; wanted &= wanted - 1) store(t, s, tile, lowest_bit(wanted), 1);
}

/* With many, a value's cell gives its bin, unless the cell holds an edge or is to be kept. */
INLINE void look_up_tile(Dtype t, Scan *s, const char *tile, size_t n, Compare compare) {
    int32_t cells[TILE], entries[TILE], n_bins = (int32_t)s->n_bins;
    for (size_t i = 0; i < TILE; i++) cells[i] = cell_of(s->grid, as_double(t, tile, i));
    for (size_t i = n; i < TILE; i++) cells[i] = N_CELLS - 1;
    UNROLL
    for (size_t i = 0; i < TILE; i++) s->counts[entries[i] = s->table[cells[i]]]++;

    uint64_t unsure = compare(I32, (const char *)entries, (const char *)&n_bins);
    for (; unsure; unsure &= unsure - 1) {
        size_t i = lowest_bit(unsure), bin = (size_t)(entries[i] - n_bins);
        /* A shortcut for rounded data, where nearly every value is a tie with a bin of its own. */
        if (bin + 2 < s->n_bins && is_same(t, tile, i, s->edges, bin + 1) && !s->keep[bin + 1] &&
            !at_least(t, tile, i, s->edges, bin + 2)) {
            s->counts[bin + 1]++;
            continue;
        }
        if (cells[i] == N_CELLS - 1) continue;
        size_t last = s->table[cells[i] + 1];
        last -= last < s->n_bins ? 0 : s->n_bins;
        size_t left = last - bin + 1;
        do { /* a binary search, whose one usual step takes no branch */
            bin += (size_t)at_least(t, tile, i, s->edges, bin + left / 2) * (left / 2);
            left -= left / 2;
        } while (left > 1);
        s->counts[bin]++;
        store(t, s, tile, i, s->keep[bin] != 0);
    }
}

static void fill_table(Dtype t, Scan *s, uint16_t *table) {
    size_t cell = 0;
    for (size_t bin = 0; bin < s->n_bins; bin++) {
        size_t end = N_CELLS - 1; /* the cell that holds the next edge, or else NaN */
        if (bin + 1 < s->n_bins) end = (size_t)cell_of(s->grid, as_double(t, s->edges, bin + 1));
        uint16_t entry = (uint16_t)(bin + (s->keep[bin] ? s->n_bins : 0));
        for (; cell < end; cell++) table[cell] = entry;
        if (cell == end) table[cell++] = (uint16_t)(bin + s->n_bins);
    }
    s->table = table;
}

INLINE void count_and_keep(Dtype t, Scan *scan, Compare compare) {
    Scan s = *scan;
    char spare[TILE * 8] = {0};
    for (size_t n; s.start < s.stop; s.start += n) {
        const char *tile = next_tile(t, &s, spare, &n);
        if (s.table) look_up_tile(t, &s, tile, n, compare);
        else compare_tile(t, &s, tile, n, compare);
    }
    *scan = s;
}

static void by_cells_portable(Dtype t, Scan *s) { FOR_DTYPE(t, by_cells_or_parts, s); }
static void scan_portable(Dtype t, Scan *s) { FOR_DTYPE(t, count_and_keep, s, compare_portable); }

#ifdef AVX2
AVX2 static void by_cells_avx2(Dtype t, Scan *s) { FOR_DTYPE(t, by_cells_or_parts, s); }
AVX2 static void scan_avx2(Dtype t, Scan *s) { FOR_DTYPE(t, count_and_keep, s, compare_avx2); }
#endif
