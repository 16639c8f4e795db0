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
    double cost, radius, gain, longest, leap_gain;
    bool definite, level, finite, flat, done;
    int n_iter;
    Derivatives at;
} Climber;

/* Write the penalised objective at these coefficients, and return the penalty. */
static double evaluate(const Objective *objective, const Climber *climber,
                       const double *coefficients, Derivatives *at) {
    const Index size = objective->size;
    const Survey *data = &objective->data;
    derivatives(data, 0, data->n_sites, coefficients, WITH_INFORMATION, objective->tile, at);
    if (!climber->precision) return 0;
    double offset[MOST], cost = 0;
    for (Index j = 0; j < size; j++)
        offset[j] = coefficients[j] - (climber->center ? climber->center[j] : 0);
    for (Index j = 0; j < size; j++) {
        double pull = dot(climber->precision + j * size, offset, size);
        cost += offset[j] * pull / 2;
        at->gradient[j] -= pull;
    }
    for (Index j = 0; j < size * size; j++) at->information[j] += climber->precision[j];
    at->value -= cost;
    return cost;
}

static void begin(const Objective *objective, Climber *climber, const double *start) {
    memcpy(climber->coefficients, start, sizeof(double) * objective->size);
    memset(climber->last_step, 0, sizeof(double) * objective->size);
    climber->cost = evaluate(objective, climber, start, &climber->at);
    climber->radius = objective->tuning->first_radius;
    climber->leap_gain = objective->tuning->drift_gain * objective->unit;
    climber->level = climber->done = false;
    climber->n_iter = 0;
}

/* Choose the next step, and say from it whether the run has ended. */
static void plan(const Objective *objective, Climber *climber) {
    const Tuning *tuning = objective->tuning;
    const Index size = objective->size;
    const double unit = objective->unit, radius = climber->radius;
    double *step = climber->step;

    bool definite = solve_uphill(&climber->at, size, tuning->least_curvature * unit, radius, step);
    double gain = dot(climber->at.gradient, step, size);
    if (!definite && gain < tuning->gain_tolerance * unit)
        gain = step_along_axes(&climber->at, size, radius, unit, tuning, step);

    bool near = gain < tuning->gain_tolerance * unit, settled = true;
    climber->longest = 0;
    for (Index j = 0; j < size; j++) {
        climber->longest = larger(climber->longest, fabs(step[j]));
        settled &= fabs(step[j]) <= tuning->step_tolerance * (1 + fabs(climber->coefficients[j]));
    }
    bool bends = definite && gain >= tuning->flat_curvature * unit * dot(step, step, size);
    bool level = gain < tuning->flat_gain * unit && !bends, stuck = radius < tuning->least_radius;
    climber->finite = definite && near && settled;
    climber->flat = !climber->finite && ((level && climber->level) || (near && stuck));
    climber->n_iter++;
    climber->done =
        climber->finite || climber->flat || stuck || climber->n_iter >= tuning->max_iter;
    climber->gain = gain, climber->definite = definite, climber->level = level;
}

/* Try the step, and keep it unless the objective falls. The step is cut to the trust radius, or
   is extrapolated (a `leap`) if it repeats the last one, as it does when coefficients diverge. */
static void advance(const Objective *objective, Climber *climber) {
    const Index size = objective->size;
    const double *step = climber->step, longest = climber->longest;
    bool leap = climber->gain < climber->leap_gain && longest <= climber->radius && !climber->level;
    for (Index j = 0; j < size && leap; j++)
        leap = fabs(step[j] - climber->last_step[j]) < 0.1 * longest;
    double fraction =
        leap ? objective->tuning->leap : climber->radius / larger(longest, climber->radius);

    double trial[MOST], here = climber->at.value, taken = smaller(longest, climber->radius);
    Derivatives there;
    for (Index j = 0; j < size; j++) trial[j] = climber->coefficients[j] + fraction * step[j];
    evaluate(objective, climber, trial, &there);
    bool better = there.value >= here - 1e-13 * (fabs(here) + objective->unit);

    climber->radius = better || leap ? larger(climber->radius, 2 * taken) : taken / 4;
    memcpy(climber->last_step, step, sizeof(double) * size);
    if (better) {
        memcpy(climber->coefficients, trial, sizeof(double) * size);
        memcpy(climber->at.gradient, there.gradient, sizeof(double) * size);
        memcpy(climber->at.information, there.information, sizeof(double) * size * size);
        climber->at.value = there.value;
    } else if (leap) {
        climber->leap_gain = climber->gain / 10;
    }
}
