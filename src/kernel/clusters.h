/* The passes over cluster ids. _designs/counting.py and _designs/ids.py have their contracts,
 * and the same in NumPy. Both jump about in a table, so they fetch its entries ahead of time. */
#include "values.h"

enum { AHEAD = 32 };

typedef struct {
    const char *values, *codes;
    const char *limits; /* in pairs: count the values above one, and those below the other */
    size_t n_values, n_pairs, n_clusters;
    /* A cluster's size and its count for each limit gather in a row of `recent`, which is small
     * enough to stay in the cache. A full row is moved to the cluster's column of `earlier`. */
    uint8_t *recent;
    int64_t *earlier;
    int failed;
} Totals;

INLINE void add_totals(Dtype t, Totals *totals, size_t n_pairs) {
    const Totals s = *totals;
    size_t width = 1 + 2 * n_pairs;
    for (size_t i = 0; i < s.n_values; i++) {
        if (i + AHEAD < s.n_values) {
            PREFETCH((uintptr_t)s.recent + u64(s.codes, i + AHEAD) * width);
        }
        uint64_t code = u64(s.codes, i);
        if (code >= s.n_clusters) {
            totals->failed = 1;
            return;
        }
        if (!at_least(t, s.values, i, s.values, i)) continue; /* NaN */
        uint8_t *row = s.recent + code * width;
        if (row[0] == UINT8_MAX) {
            for (size_t k = 0; k < width; k++) s.earlier[k * s.n_clusters + code] += row[k];
            memset(row, 0, width);
        }
        row[0]++;
        for (size_t limit = 0; limit < 2 * n_pairs; limit += 2) {
            row[limit + 1] += (uint8_t)!at_least(t, s.limits, limit, s.values, i);
            row[limit + 2] += (uint8_t)!at_least(t, s.values, i, s.limits, limit + 1);
        }
    }
}

static void cluster_totals(Dtype t, Totals *totals) {
    if (totals->n_pairs == 1) { /* as a constant, it removes the inner loop */
        FOR_DTYPE(t, add_totals, totals, 1);
    } else {
        FOR_DTYPE(t, add_totals, totals, totals->n_pairs);
    }
}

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
