/* Compare a tile of 64 values with an edge. Bit i of the result says whether tile[i] >= edge. */
#pragma once
#include "values.h"

enum { TILE = 64 };

typedef uint64_t (*Compare)(Dtype, const char *tile, const char *edge);

/* Vectors of 16 bytes, which GCC and Clang turn into SSE2, NEON or whatever there is. */
#if defined(__GNUC__)
#define COMPARE_HALF(load, type, lane)                             \
    {                                                              \
        typedef type Values __attribute__((vector_size(16)));      \
        typedef lane Bits __attribute__((vector_size(16)));        \
        enum { LANES = 16 / sizeof(type) };                        \
        Bits weights = {0}, found = {0};                           \
        for (int k = 0; k < LANES; k++) weights[k] = (lane)1 << k; \
        for (size_t i = 0; i < TILE / 2; i += LANES) {             \
            Values v;                                              \
            memcpy(&v, half + i * sizeof(type), sizeof v);         \
            found |= (Bits)(v >= load(edge, 0)) & (weights << i);  \
        }                                                          \
        for (int k = 0; k < LANES; k++) bits |= found[k];          \
        return bits;                                               \
    }
#endif

INLINE uint64_t compare_half(Dtype t, const char *half, const char *edge) {
    uint64_t bits = 0;
#ifdef COMPARE_HALF
    if (t == F64) COMPARE_HALF(f64, double, uint64_t)
    if (t == F32) COMPARE_HALF(f32, float, uint32_t)
    if (t == I32) COMPARE_HALF(i32, int32_t, uint32_t)
#endif
    UNROLL
    for (size_t i = TILE / 2; i--;) bits = 2 * bits + (uint64_t)at_least(t, half, i, edge, 0);
    return bits;
}

INLINE uint64_t compare_portable(Dtype t, const char *tile, const char *edge) {
    return compare_half(t, tile, edge) | compare_half(t, tile + TILE / 2 * itemsize(t), edge) << 32;
}

#ifdef AVX2
/* All ones where a float is at least the edge, or where an integer is below it. */
AVX2 INLINE __m256i compare_vector(Dtype t, const char *x, __m256i edge) {
    __m256i v = _mm256_loadu_si256((const __m256i *)x);
    __m256i sign = t == U64 ? _mm256_set1_epi64x(INT64_MIN) : _mm256_set1_epi32(INT32_MIN);
    switch (t) {
        case F64: return (__m256i)_mm256_cmp_pd((__m256d)edge, (__m256d)v, _CMP_LE_OQ);
        case I64: return _mm256_cmpgt_epi64(edge, v);
        case U64: return _mm256_cmpgt_epi64(edge ^ sign, v ^ sign);
        case F32: return (__m256i)_mm256_cmp_ps((__m256)edge, (__m256)v, _CMP_LE_OQ);
        case I32: return _mm256_cmpgt_epi32(edge, v);
        default: return _mm256_cmpgt_epi32(edge ^ sign, v ^ sign);
    }
}

/* The same for eight values, in 32 bits each. */
AVX2 INLINE __m256i compare_eight(Dtype t, const char *x, size_t i, __m256i edge) {
    x += i * itemsize(t);
    __m256i first = compare_vector(t, x, edge);
    return itemsize(t) == 4 ? first : _mm256_packs_epi32(first, compare_vector(t, x + 32, edge));
}

AVX2 INLINE uint64_t compare_avx2(Dtype t, const char *tile, const char *edge) {
    __m256i e =
        itemsize(t) == 8 ? _mm256_set1_epi64x(i64(edge, 0)) : _mm256_set1_epi32(i32(edge, 0));
    uint64_t bits = 0;
    for (size_t i = 0; i < TILE; i += 32) {
        __m256i bytes = _mm256_packs_epi16(
            _mm256_packs_epi32(compare_eight(t, tile, i, e), compare_eight(t, tile, i + 8, e)),
            _mm256_packs_epi32(compare_eight(t, tile, i + 16, e),
                               compare_eight(t, tile, i + 24, e)));
        /* Packing works within each half of a vector, so put the bytes back in order. */
        if (itemsize(t) == 4) {
            bytes = _mm256_permutevar8x32_epi32(bytes, _mm256_setr_epi32(0, 4, 1, 5, 2, 6, 3, 7));
        } else {
            __m128i order = _mm_setr_epi8(0, 1, 8, 9, 2, 3, 10, 11, 4, 5, 12, 13, 6, 7, 14, 15);
            bytes = _mm256_permute4x64_epi64(bytes, _MM_SHUFFLE(3, 1, 2, 0));
            bytes = _mm256_shuffle_epi8(bytes, _mm256_broadcastsi128_si256(order));
        }
        bits |= (uint64_t)(uint32_t)_mm256_movemask_epi8(bytes) << i;
    }
    return is_float(t) ? bits : ~bits;
}
#endif
