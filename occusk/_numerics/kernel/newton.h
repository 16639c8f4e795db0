/* Newton's method from one starting point, an iteration at a time. It follows `_iterate` in
   ../optimize/newton.py. The gain of a step is gradient · step, `radius` is the trust radius,
   and `unit` is the typical weight of a site, which scales the tolerances. */

#include "steps.h"

typedef struct {
    Survey data;
    Tile *tile;
    double unit;
    Index size;
    const Tuning *tuning;
} Objective;

/* The state of one optimisation run. It ends `finite` at a strict maximum, or `flat` where the
   objective levels off without one. */
typedef struct {
    /* The quadratic penalty; NULL for none, or for a centre of zero. */
    const double *precision, *center;
    double coefficients[MOST], step[MOST], last_step[MOST];
    double cost, radius, gain, longest, extrapolation_gain;
    bool definite, level, finite, flat, done;
    int n_iter;
    Derivatives at;
} Run;

/* Write the penalised objective at these coefficients, and return the penalty. */
static double evaluate(const Objective *objective, const Run *run,
                       const double *coefficients, Derivatives *at) {
    const Index size = objective->size;
    const Survey *data = &objective->data;
    derivatives(data, 0, data->n_sites, coefficients, WITH_INFORMATION, objective->tile, at);
    if (!run->precision) return 0;
    double offset[MOST], cost = 0;
    for (Index j = 0; j < size; j++)
        offset[j] = coefficients[j] - (run->center ? run->center[j] : 0);
    for (Index j = 0; j < size; j++) {
        double pull = dot(run->precision + j * size, offset, size);
        cost += offset[j] * pull / 2;
        at->gradient[j] -= pull;
    }
    for (Index j = 0; j < size * size; j++) at->information[j] += run->precision[j];
    at->value -= cost;
    return cost;
}

static void begin(const Objective *objective, Run *run, const double *start) {
    memcpy(run->coefficients, start, sizeof(double) * objective->size);
    memset(run->last_step, 0, sizeof(double) * objective->size);
    run->cost = evaluate(objective, run, start, &run->at);
    run->radius = objective->tuning->first_radius;
    run->extrapolation_gain = objective->tuning->drift_gain * objective->unit;
    run->level = run->done = false;
    run->n_iter = 0;
}

/* Choose the next step, and say from it whether the run has ended. */
static void plan(const Objective *objective, Run *run) {
    const Tuning *tuning = objective->tuning;
    const Index size = objective->size;
    const double unit = objective->unit, radius = run->radius;
    double *step = run->step;

    bool definite = solve_uphill(&run->at, size, tuning->least_curvature * unit, radius, step);
    double gain = dot(run->at.gradient, step, size);
    if (!definite && gain < tuning->gain_tolerance * unit)
        gain = step_along_axes(&run->at, size, radius, unit, tuning, step);

    bool near = gain < tuning->gain_tolerance * unit, settled = true;
    run->longest = 0;
    for (Index j = 0; j < size; j++) {
        run->longest = larger(run->longest, fabs(step[j]));
        settled &= fabs(step[j]) <= tuning->step_tolerance * (1 + fabs(run->coefficients[j]));
    }
    bool bends = definite && gain >= tuning->flat_curvature * unit * dot(step, step, size);
    bool level = gain < tuning->flat_gain * unit && !bends, stuck = radius < tuning->least_radius;
    run->finite = definite && near && settled;
    run->flat = !run->finite && ((level && run->level) || (near && stuck));
    run->n_iter++;
    run->done =
        run->finite || run->flat || stuck || run->n_iter >= tuning->max_iter;
    run->gain = gain, run->definite = definite, run->level = level;
}

/* Try the step, and keep it unless the objective falls. The step is cut to the trust radius, or
   is extrapolated if it repeats the last one, as it does when coefficients diverge. */
static void advance(const Objective *objective, Run *run) {
    const Index size = objective->size;
    const double *step = run->step, longest = run->longest;
    bool extrapolation = run->gain < run->extrapolation_gain && longest <= run->radius && !run->level;
    for (Index j = 0; j < size && extrapolation; j++)
        extrapolation = fabs(step[j] - run->last_step[j]) < 0.1 * longest;
    double fraction =
        extrapolation ? objective->tuning->extrapolation : run->radius / larger(longest, run->radius);

    double trial[MOST], here = run->at.value, taken = smaller(longest, run->radius);
    Derivatives there;
    for (Index j = 0; j < size; j++) trial[j] = run->coefficients[j] + fraction * step[j];
    evaluate(objective, run, trial, &there);
    bool better = there.value >= here - 1e-13 * (fabs(here) + objective->unit);

    run->radius = better || extrapolation ? larger(run->radius, 2 * taken) : taken / 4;
    memcpy(run->last_step, step, sizeof(double) * size);
    if (better) {
        memcpy(run->coefficients, trial, sizeof(double) * size);
        memcpy(run->at.gradient, there.gradient, sizeof(double) * size);
        memcpy(run->at.information, there.information, sizeof(double) * size * size);
        run->at.value = there.value;
    } else if (extrapolation) {
        run->extrapolation_gain = run->gain / 10;
    }
}
