/* Multi-start optimisation: the runs of one fit advance together, and redundant ones are stopped
   early. It follows ../optimize/pruning.py. A `Climber` is one run, and a `rival` is any but the
   first. */

#include "newton.h"

/* When to stop a run, in the order of `_PRUNING` in ../optimize/compiled.py. `give_up` is how
   far its objective may be below the first run's, at each iteration. */
typedef struct {
    double largest_cost, same_peak, give_up[12];
} Pruning;

/* The latest estimate of the local maximum that the first run is approaching. */
typedef struct {
    double top, coefficients[MOST], information[MOST * MOST];
} Peak;

/* Say whether a run is near a local maximum. */
static bool is_closing(const Objective *objective, const Climber *climber) {
    return climber->definite && climber->gain < objective->unit;
}

static void note_peak(const Climber *first, Index size, Peak *peak) {
    peak->top = first->at.value;
    for (Index j = 0; j < size; j++)
        peak->coefficients[j] = first->coefficients[j] + first->step[j];
    memcpy(peak->information, first->at.information, sizeof(double) * size * size);
}

/* Say whether a run is far below the first, starts with too large a penalty, or nears the same
   maximum. */
static bool is_same_or_hopeless(const Objective *objective, const Pruning *pruning,
                                const Peak *peak, const Climber *rival) {
    const Index size = objective->size, last = sizeof pruning->give_up / sizeof(double) - 1;
    const bool closing = is_closing(objective, rival);
    const double fall = (peak->top - rival->at.value) / objective->unit;
    if (fall > pruning->give_up[closing || rival->n_iter > last ? last : rival->n_iter - 1])
        return true;
    const double log_likelihood = rival->at.value + rival->cost;
    if (rival->n_iter == 1 && rival->cost > -pruning->largest_cost * log_likelihood) return true;
    if (!(closing && fall >= 0)) return false;
    double offset[MOST], distance = 0;
    for (Index j = 0; j < size; j++)
        offset[j] = rival->coefficients[j] + rival->step[j] - peak->coefficients[j];
    for (Index j = 0; j < size; j++)
        distance += offset[j] * dot(peak->information + j * size, offset, size);
    return distance < pruning->same_peak * objective->unit;
}

/* Iterate until every run has ended. Each must have been initialised by `begin`. */
static void race(const Objective *objective, const Pruning *pruning, Climber *climbers, int n) {
    Peak peak;
    peak.top = -INFINITY;
    for (int going = n; going;)
        for (Climber *climber = climbers; climber < climbers + n; climber++) {
            if (climber->done) continue;
            plan(objective, climber);
            if (climber > climbers)
                climber->done |= is_same_or_hopeless(objective, pruning, &peak, climber);
            else if (is_closing(objective, climber))
                note_peak(climber, objective->size, &peak);
            if (climber->done)
                going--;
            else
                advance(objective, climber);
        }
}
