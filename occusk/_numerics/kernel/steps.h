/* Modified Newton steps for an objective that need not be concave. They follow ../core/stacks.py
   and ../optimize/newton.py. `reach` is the trust radius, and `unit` the typical weight of a
   site. */

#include "likelihood.h"

/* The solver's constants, in the order of `_TUNING` in ../optimize/compiled.py. */
typedef struct {
    double least_curvature, step_tolerance, gain_tolerance, flat_gain, flat_curvature;
    double first_radius, least_radius, drift_gain, extrapolation, max_iter;
} Tuning;

/* Solve for the Newton step, and say if every pivot was above `floor`. From the first that is
   not, the pivots are raised so that the step is still an ascent direction. */
static bool solve_uphill(const Derivatives *at, Index size, double floor, double reach,
                         double *step) {
    double rows[MOST][MOST];
    bool definite = true;
    for (Index j = 0; j < size; j++) {
        step[j] = at->gradient[j];
        for (Index k = 0; k <= j; k++) rows[j][k] = at->information[j * size + k];
    }
    for (Index j = size - 1; j >= 0; j--) {
        double pivot = rows[j][j];
        definite = definite && pivot > floor;
        if (!definite) {
            pivot = larger(floor, fabs(step[j]) / reach);
            for (Index k = 0; k <= j; k++) pivot = larger(pivot, fabs(rows[j][k]));
        }
        step[j] /= pivot;
        for (Index i = j - 1; i >= 0; i--) {
            double factor = rows[j][i] / pivot;
            step[i] -= rows[j][i] * step[j];
            for (Index k = 0; k <= i; k++) rows[i][k] -= factor * rows[j][k];
            rows[j][i] = factor;
        }
    }
    for (Index j = 1; j < size; j++) step[j] -= dot(rows[j], step, j);
    return definite;
}

static void rotate(double *first, double *second, double cosine, double sine) {
    double old = *first;
    *first = cosine * old - sine * *second;
    *second = sine * old + cosine * *second;
}

/* Diagonalise a symmetric matrix in place by Jacobi's rotations. Each axis is a row. */
static void diagonalise(double matrix[MOST][MOST], Index size, double axes[MOST][MOST]) {
    double largest = 0;
    for (Index j = 0; j < size; j++)
        for (Index k = 0; k < size; k++) {
            axes[j][k] = j == k;
            largest = larger(largest, fabs(matrix[j][k]));
        }
    for (int sweep = 0, turned = 1; turned && sweep < 50; sweep++) {
        turned = 0;
        for (Index p = 0; p < size; p++)
            for (Index q = p + 1; q < size; q++) {
                if (!(fabs(matrix[p][q]) > 1e-17 * largest)) continue;
                double cotangent = (matrix[q][q] - matrix[p][p]) / (2 * matrix[p][q]);
                double tangent =
                    1 / (cotangent + copysign(sqrt(1 + cotangent * cotangent), cotangent));
                double cosine = 1 / sqrt(1 + tangent * tangent), sine = tangent * cosine;
                for (Index k = 0; k < size; k++) rotate(&matrix[k][p], &matrix[k][q], cosine, sine);
                for (Index k = 0; k < size; k++) rotate(&matrix[p][k], &matrix[q][k], cosine, sine);
                for (Index k = 0; k < size; k++) rotate(&axes[p][k], &axes[q][k], cosine, sine);
                matrix[p][q] = matrix[q][p] = 0;
                turned = 1;
            }
    }
}

/* Step by slope / |curvature| along each eigenvector, and return the predicted increase. */
static double step_along_axes(const Derivatives *at, Index size, double reach, double unit,
                              const Tuning *tuning, double *step) {
    double matrix[MOST][MOST], axes[MOST][MOST], moves[MOST], largest = 0, rise = 0;
    Index lowest = 0;
    for (Index j = 0; j < size; j++)
        memcpy(matrix[j], at->information + j * size, sizeof(double) * size);
    diagonalise(matrix, size, axes);
    for (Index j = 0; j < size; j++) {
        largest = larger(largest, fabs(matrix[j][j]));
        if (matrix[j][j] < matrix[lowest][lowest]) lowest = j;
    }
    double floor = tuning->least_curvature * unit * smaller(tuning->first_radius / reach, 1) +
                   1e-15 * largest;
    for (Index j = 0; j < size; j++) {
        double slope = dot(axes[j], at->gradient, size);
        moves[j] = slope / larger(fabs(matrix[j][j]), floor);
        rise += slope * moves[j];
    }
    if (rise < tuning->gain_tolerance * unit && matrix[lowest][lowest] < -1e-3 * (largest + unit)) {
        moves[lowest] = copysign(0.1, moves[lowest]);
        rise = INFINITY;
    }
    for (Index k = 0; k < size; k++) {
        step[k] = 0;
        for (Index j = 0; j < size; j++)
            step[k] += axes[j][k] * larger(-reach, smaller(moves[j], reach));
    }
    return rise;
}
