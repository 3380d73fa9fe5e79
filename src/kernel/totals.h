/* The passes that a sampling design takes. _designs/totals.py, scoring.py and ids.py have their
 * contracts, and the same in array code. Loops that jump about in a table fetch its entries ahead. */
#include "values.h"

enum { AHEAD = 32, IN_CACHE = 1 << 15, N_LANES = 64 };

/* Looking a flag up keeps compilers from branching on it. */
static const double FLAG[] = {0, 1};

typedef struct {
    /* Each has an entry for each row. The weights, groups and strata may be NULL. */
    const char *values, *weights, *groups, *strata, *slots;
    /* For each group, pairs of limits: total the values above one, and those below the other. */
    const char *limits;
    /* For each stratum, further amounts to total. */
    const char *amounts;
    size_t n, n_pairs, n_groups, n_amounts, n_strata, n_slots;
    /* A slot's totals gather in a row of `recent`. Weights are doubles there. Counts are bytes,
     * which stay in the cache, and a full row is moved to the slot's column of `earlier`. */
    void *recent;
    double *earlier;
    int failed;
} Totals;

/* The last four arguments repeat what `totals` says. As constants they remove branches and loops. */
INLINE void add_totals(Dtype t, Totals *totals, int has_weights, int has_groups, size_t n_pairs,
                       size_t n_amounts) {
    const Totals s = *totals;
    size_t n_sides = 2 * n_pairs, width = 1 + n_sides + n_amounts;
    size_t row_size = width * (has_weights ? sizeof(double) : 1);
    size_t n_to_fetch = s.n > AHEAD && s.n_slots * row_size > IN_CACHE ? s.n - AHEAD : 0;
    for (size_t i = 0; i < s.n; i++) {
        if (i < n_to_fetch) {
            uintptr_t ahead = (uintptr_t)s.recent + u64(s.slots, i + AHEAD) * row_size;
            PREFETCH(ahead);
            if (has_weights) PREFETCH(ahead + row_size - 1);
        }
        uint64_t slot = u64(s.slots, i), group = has_groups ? u64(s.groups, i) : 0;
        uint64_t stratum = n_amounts ? u64(s.strata, i) : 0;
        if (slot >= s.n_slots || (has_groups && group >= s.n_groups) ||
            (n_amounts && stratum >= s.n_strata)) {
            totals->failed = 1;
            return;
        }
        /* A copy of the value stays in a register, as no total can overlap it. */
        char value[8];
        copy_value(t, value, 0, s.values, i);
        if (!at_least(t, value, 0, value, 0)) continue; /* NaN */
        const char *limits = s.limits + group * n_sides * itemsize(t);
        if (has_weights) {
            double *sums = (double *)s.recent + slot * width, weight = f64(s.weights, i);
            sums[0] += weight;
            for (size_t k = 0; k < n_sides; k += 2) {
                sums[k + 1] += weight * FLAG[exceeds(t, value, 0, limits, k)];
                sums[k + 2] += weight * FLAG[exceeds(t, limits, k + 1, value, 0)];
            }
            for (size_t k = 0; k < n_amounts; k++)
                sums[1 + n_sides + k] += weight * f64(s.amounts, stratum * n_amounts + k);
            continue;
        }
        uint8_t *counts = (uint8_t *)s.recent + slot * width;
        if (counts[0] == UINT8_MAX) {
            for (size_t k = 0; k < width; k++) s.earlier[k * s.n_slots + slot] += counts[k];
            memset(counts, 0, width);
        }
        counts[0]++;
        for (size_t k = 0; k < n_sides; k += 2) {
            counts[k + 1] += (uint8_t)exceeds(t, value, 0, limits, k);
            counts[k + 2] += (uint8_t)exceeds(t, limits, k + 1, value, 0);
        }
    }
}

INLINE void totals_of_kind(Dtype t, Totals *s, int has_weights) {
    size_t n_amounts = has_weights ? s->n_amounts : 0;
    if (!s->groups && !s->n_pairs && !n_amounts) {
        add_totals(t, s, has_weights, 0, 0, 0);
    } else if (!s->groups && s->n_pairs == 1 && !n_amounts) {
        add_totals(t, s, has_weights, 0, 1, 0);
    } else if (!s->groups && s->n_pairs == 1 && n_amounts == 2) {
        add_totals(t, s, has_weights, 0, 1, 2);
    } else {
        add_totals(t, s, has_weights, s->groups != NULL, s->n_pairs, n_amounts);
    }
}

static void totals(Dtype t, Totals *s) {
    if (s->weights) {
        FOR_DTYPE(t, totals_of_kind, s, 1);
    } else {
        FOR_DTYPE(t, totals_of_kind, s, 0);
    }
}

enum { TOTAL, N_UNITS, SQUARED_SIZES, FOURTH_SIZES, SQUARES, FOURTHS, N_ABOVE, N_SUMS };

/* The sums over units at one quantile, where each row is a unit. A missing row weighs zero. */
typedef struct {
    const char *values, *weights, *limits;
    size_t n;
    /* The centred sign of a row on each side, one over the total weight, and `Centring.least`. */
    double above, tied, below, inverse_weight, least;
    double sums[N_SUMS];
} RowSums;

INLINE void add_score(Dtype t, const RowSums *s, size_t i, double sums[N_SUMS][N_LANES], size_t at) {
    double sign = exceeds(t, s->values, i, s->limits, 0) ? s->above : s->tied;
    sign = exceeds(t, s->limits, 1, s->values, i) ? s->below : sign;
    double size = f64(s->weights, i), remainder = 1 - size * s->inverse_weight;
    double score = size * sign / (remainder > s->least ? remainder : s->least);
    double squared_size = size * size, square = score * score;
    sums[TOTAL][at] += size;
    sums[N_UNITS][at] += size > 0;
    sums[SQUARED_SIZES][at] += squared_size;
    sums[FOURTH_SIZES][at] += squared_size * squared_size;
    sums[SQUARES][at] += square;
    sums[FOURTHS][at] += square * square;
    sums[N_ABOVE][at] += score > 0;
}

/* Each sum is kept in several lanes, which lets a compiler use vectors. */
INLINE void add_scores(Dtype t, RowSums *result) {
    const RowSums s = *result;
    double sums[N_SUMS][N_LANES] = {{0}};
    size_t i = 0;
    for (; i + N_LANES <= s.n; i += N_LANES)
        for (size_t lane = 0; lane < N_LANES; lane++) add_score(t, &s, i + lane, sums, lane);
    for (; i < s.n; i++) add_score(t, &s, i, sums, 0);
    for (size_t k = 0; k < N_SUMS; k++)
        for (size_t lane = 0; lane < N_LANES; lane++) result->sums[k] += sums[k][lane];
}

static void score_rows_portable(Dtype t, RowSums *s) { FOR_DTYPE(t, add_scores, s); }

#ifdef AVX2
AVX2 static void score_rows_avx2(Dtype t, RowSums *s) { FOR_DTYPE(t, add_scores, s); }
#endif

/* An entry of a hash table with open addressing. It is free while `count` is zero. */
typedef struct {
    uint64_t id, count; /* how many distinct ids had been seen, with this one */
} Entry;

INLINE uint64_t hash(uint64_t id) {
    id = (id ^ (id >> 32)) * 0x9E3779B97F4A7C15u;
    id = (id ^ (id >> 29)) * 0x9E3779B97F4A7C15u;
    return id ^ (id >> 32);
}

/* Number ids in their order of appearance. Returns how many were done before the table, whose
 * size is a power of two, became half full. */
static size_t number_ids(const char *ids, size_t n, int64_t *codes, Entry *table, size_t size,
                         size_t *n_distinct) {
    size_t i = 0, count = *n_distinct, mask = size - 1;
    for (; i < n && count < size / 2; i++) {
        if (i + AHEAD < n) PREFETCH(table + (hash(u64(ids, i + AHEAD)) & mask));
        uint64_t id = u64(ids, i);
        size_t at = hash(id) & mask;
        while (table[at].count && table[at].id != id) at = (at + 1) & mask;
        if (!table[at].count) table[at] = (Entry){id, ++count};
        codes[i] = (int64_t)table[at].count - 1;
    }
    *n_distinct = count;
    return i;
}
