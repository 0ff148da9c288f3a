/* Arithmetic on single numbers that passes NaN on, as NumPy's does and fmax does not. */
#pragma once

#include <math.h>

/* Compiles a function twice. The wider copy is chosen when the module loads, and gives the same
 * bits. */
#if defined(__x86_64__) && defined(__GLIBC__)
#define VECTORISED __attribute__((target_clones("avx2", "default")))
#else
#define VECTORISED
#endif

static inline double larger(double a, double b) { return isnan(a) ? a : a > b ? a : b; }
static inline double smaller(double a, double b) { return isnan(a) ? a : a < b ? a : b; }
static inline double square(double a) { return a * a; }

/* A value that is NaN stays so. */
static inline double clip(double value, double low, double high) {
    value = low > value ? low : value;
    return high < value ? high : value;
}

/* The largest of some numbers that are not negative, without a branch for each. */
typedef struct {
    double most, sum;
} Peak;

static inline void raise_peak(Peak *peak, double size) {
    peak->most = peak->most > size ? peak->most : size;
    peak->sum += size;
}

static inline double height(Peak peak) { return isnan(peak.sum) ? peak.sum : peak.most; }
