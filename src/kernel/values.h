/* Reading and comparing values of the six sortable dtypes, which need not be aligned.
 *
 * Each loop is written once, for any `Dtype`. It is inlined where the dtype is a constant, so the
 * compiler makes a copy for each dtype with no switch left in it.
 */
#pragma once
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#if defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__
#error "The kernel has to see NaN and infinity. Build it without -ffast-math."
#endif

#if defined(__GNUC__)
#define INLINE static inline __attribute__((always_inline))
#define PREFETCH(address) __builtin_prefetch((const void *)(address))
#define UNROLL _Pragma("GCC unroll 8")
#else
#define INLINE static inline
#define PREFETCH(address) ((void)(address))
#define UNROLL
#endif

#if defined(__GNUC__) && defined(__x86_64__)
#include <immintrin.h>
#define AVX2 __attribute__((target("avx2,bmi,popcnt")))
#endif

/* In the order of `DTYPES` in kernel.py. */
typedef enum { F64, I64, U64, F32, I32, U32, N_DTYPES } Dtype;

/* Small integers are read as they are stored, and then treated as I32. They follow in `DTYPES`. */
typedef enum { NOT_SMALL, I16 = N_DTYPES, U16, I8, U8, N_STORED_DTYPES } Small;

#define FOR_DTYPE(dtype, loop, ...)              \
    switch (dtype) {                             \
        case F64: loop(F64, __VA_ARGS__); break; \
        case I64: loop(I64, __VA_ARGS__); break; \
        case U64: loop(U64, __VA_ARGS__); break; \
        case F32: loop(F32, __VA_ARGS__); break; \
        case I32: loop(I32, __VA_ARGS__); break; \
        default: loop(U32, __VA_ARGS__);         \
    }

#define LOADER(name, type)                                  \
    INLINE type name(const char *x, size_t i) {             \
        type value;                                         \
        memcpy(&value, x + i * sizeof value, sizeof value); \
        return value;                                       \
    }
LOADER(f64, double)
LOADER(i64, int64_t)
LOADER(u64, uint64_t)
LOADER(f32, float)
LOADER(i32, int32_t)
LOADER(u32, uint32_t)
LOADER(i16, int16_t)
LOADER(u16, uint16_t)
LOADER(i8, int8_t)
LOADER(u8, uint8_t)

INLINE size_t itemsize(Dtype t) { return t < F32 ? 8 : 4; }

INLINE int is_float(Dtype t) { return t == F64 || t == F32; }

/* x[i] >= y[j], which is false for NaN. */
INLINE int at_least(Dtype t, const char *x, size_t i, const char *y, size_t j) {
    switch (t) {
        case F64: return f64(x, i) >= f64(y, j);
        case I64: return i64(x, i) >= i64(y, j);
        case U64: return u64(x, i) >= u64(y, j);
        case F32: return f32(x, i) >= f32(y, j);
        case I32: return i32(x, i) >= i32(y, j);
        default: return u32(x, i) >= u32(y, j);
    }
}

/* x[i] > y[j], which is false for NaN. */
INLINE int exceeds(Dtype t, const char *x, size_t i, const char *y, size_t j) {
    if (t == F64) return f64(x, i) > f64(y, j);
    return t == F32 ? f32(x, i) > f32(y, j) : !at_least(t, y, j, x, i);
}

/* Whether x[i] and y[j] have the same bits. */
INLINE int is_same(Dtype t, const char *x, size_t i, const char *y, size_t j) {
    return itemsize(t) == 8 ? u64(x, i) == u64(y, j) : u32(x, i) == u32(y, j);
}

INLINE double as_double(Dtype t, const char *x, size_t i) {
    switch (t) {
        case F64: return f64(x, i);
        case I64: return (double)i64(x, i);
        case U64: return (double)u64(x, i);
        case F32: return f32(x, i);
        case I32: return i32(x, i);
        default: return u32(x, i);
    }
}

INLINE void copy_value(Dtype t, char *to, size_t i, const char *from, size_t j) {
    memcpy(to + i * itemsize(t), from + j * itemsize(t), itemsize(t));
}

INLINE int count_bits(uint64_t bits) {
    /* Compilers know this idiom, and use one instruction where there is one. */
    bits -= (bits >> 1) & 0x5555555555555555u;
    bits = (bits & 0x3333333333333333u) + ((bits >> 2) & 0x3333333333333333u);
    return (int)((((bits + (bits >> 4)) & 0x0F0F0F0F0F0F0F0Fu) * 0x0101010101010101u) >> 56);
}

INLINE size_t lowest_bit(uint64_t bits) {
#if defined(__GNUC__)
    return (size_t)__builtin_ctzll(bits);
#else
    return (size_t)count_bits(~bits & (bits - 1));
#endif
}
