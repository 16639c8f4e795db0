/* Macros and small mathematical functions, written so that a compiler can vectorise them (SIMD). */

#include <float.h>
#include <math.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

/* Method 16, of processors with half-precision arithmetic, leaves doubles as method 0 does. */
#if defined(__FAST_MATH__) || (FLT_EVAL_METHOD != 0 && FLT_EVAL_METHOD != 16)
#error "The kernel needs plain IEEE doubles. Without it, NumPy does its work."
#endif

/* These mark a loop whose iterations are independent, except for a sum named `total` or four
   sums named a to d. They start no threads. */
#ifdef __GNUC__
#define VECTOR _Pragma("omp simd")
#define VECTOR_SUM _Pragma("omp simd reduction(+ : total)")
#define VECTOR_SUMS _Pragma("omp simd reduction(+ : a, b, c, d)")
#else
#define VECTOR_SUMS
#define VECTOR
#define VECTOR_SUM
#endif

/* This marks a loop of a few iterations, which is faster if it is not unrolled or vectorised. */
#ifdef __clang__
#define SHORT _Pragma("clang loop vectorize(disable) unroll(disable)")
#elif defined(__GNUC__)
#define SHORT _Pragma("GCC unroll 1")
#else
#define SHORT
#endif

/* WIDEST(name, parameters, arguments) defines a function that runs `name_body`, compiled for AVX2 if
   the processor has it. */
#if defined(__x86_64__) && defined(__GNUC__)
#define HAS_AVX2 (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
#define FOR_AVX2 __attribute__((flatten, target("avx2,fma")))
#define INLINE static inline __attribute__((always_inline))
#else
#define HAS_AVX2 0
#define FOR_AVX2
#define INLINE static inline
#endif
#define WIDEST(name, parameters, arguments)                                                        \
    FOR_AVX2 static void name##_avx2 parameters { name##_body arguments; }                         \
    static void name parameters {                                                                  \
        if (HAS_AVX2) name##_avx2 arguments;                                                       \
        else name##_body arguments;                                                                \
    }

/* Signed, and as wide as a pointer: with a plain int, compilers leave loops unvectorised. */
typedef ptrdiff_t Index;

INLINE double larger(double a, double b) { return a > b ? a : b; }
INLINE double smaller(double a, double b) { return a < b ? a : b; }
/* 1 or 0, without a branch. */
INLINE double is_negative(double a) { return 0.5 - copysign(0.5, a); }

INLINE double dot(const double *left, const double *right, Index n) {
    double total = 0;
    for (Index i = 0; i < n; i++) total += left[i] * right[i];
    return total;
}

/* Return the sum of left × right × weights. A long sum is split into sixteen independent ones. */
INLINE double weighted_dot(const double *left, const double *right, const double *weights, Index n) {
    double total = 0;
    Index start = 0;
    if (n >= 128) {
        double parts[16] = {0};
        for (; start + 16 <= n; start += 16)
            VECTOR for (int j = 0; j < 16; j++) parts[j] += left[start + j] * right[start + j] * weights[start + j];
        VECTOR_SUM for (int j = 0; j < 16; j++) total += parts[j];
    }
    VECTOR_SUM for (Index i = start; i < n; i++) total += left[i] * right[i] * weights[i];
    return total;
}

/* Sum a power series of 4n terms four at a time, in sums that do not wait for each other. */
INLINE double series(double x, const double *terms, int n) {
    const double square = x * x, fourth = square * square;
    double total = 0;
    for (int i = n - 1; i >= 0; i--) {
        const double *t = terms + 4 * i;
        const double part = (t[0] + t[1] * x) + (t[2] + t[3] * x) * square;
        total = i == n - 1 ? part : total * fourth + part;
    }
    return total;
}

/* The C library's exp and log take one number at a time. The functions below can be vectorised,
   and are accurate to the last digit or two. */

/* Return exp(x) for x from −700 to 0: a power of two, times Taylor's series. */
INLINE double exp_below_zero(double x) {
    static const double terms[] = {
        1.0 / 2,       1.0 / 6,        1.0 / 24,        1.0 / 120,
        1.0 / 720,     1.0 / 5040,     1.0 / 40320,     1.0 / 362880,
        1.0 / 3628800, 1.0 / 39916800, 1.0 / 479001600, 1.0 / 6227020800};
    /* log 2 in two parts, of which the first times the power is exact. */
    const double log_two = 0x1.62e42feep-1, log_two_rest = 0x1.a39ef35793c76p-33;
    /* Adding this rounds to a whole number, and leaves its biased exponent in the lowest bits. */
    const double rounder = 0x1.8p52 + 1023;
    double scale = x * (1 / (log_two + log_two_rest)) + rounder;
    const double power = scale - rounder, rest = x - power * log_two - power * log_two_rest;
    uint64_t bits;
    memcpy(&bits, &scale, sizeof bits);
    bits <<= 52;
    memcpy(&scale, &bits, sizeof bits);
    return (1 + rest + rest * rest * series(rest, terms, 3)) * scale;
}

/* Return exp(−|log_odds|), but at least exp(−300). */
INLINE double lesser_odds(double log_odds) { return exp_below_zero(-smaller(fabs(log_odds), 300)); }

/* Return log((1 + a) / (1 + b)) for a and b from 0 to 1, as twice an inverse hyperbolic tangent. */
INLINE double log_ratio(double a, double b) {
    static const double terms[] = {2.0,      2.0 / 3,  2.0 / 5,  2.0 / 7,  2.0 / 9,  2.0 / 11,
                                   2.0 / 13, 2.0 / 15, 2.0 / 17, 2.0 / 19, 2.0 / 21, 2.0 / 23,
                                   2.0 / 25, 2.0 / 27, 2.0 / 29, 2.0 / 31};
    const double z = (a - b) / (2 + a + b);
    return z * series(z * z, terms, 4);
}

/* Return log(x) for a finite x above 1e-307, from its exponent and its mantissa. */
INLINE double logarithm(double x) {
    uint64_t bits, exponent;
    double mantissa, power;
    memcpy(&bits, &x, sizeof bits);
    exponent = bits >> 52 | 0x4330000000000000, bits = (bits & 0xfffffffffffff) | 0x3ff0000000000000;
    memcpy(&mantissa, &bits, sizeof bits), memcpy(&power, &exponent, sizeof bits);
    return (power - (0x1p52 + 1023)) * 0x1.62e42fefa39efp-1 + log_ratio(mantissa - 1, 0);
}
