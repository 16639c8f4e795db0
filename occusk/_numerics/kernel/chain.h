/* The likelihood of a hidden Markov model, with its derivatives, by the forward–backward
   algorithm. It follows ../latent/evaluation.py and ../latent/engine.py.

   Each probability is a product of events or their complements, and an event's probability is
   the inverse logit of the predictor of one process (regression). A step is one season or
   subunit of a site, and a code is what a visit records. LANES sites are taken at a time, one in
   each SIMD lane. */

enum { LANES = 32, MOST_STATES = 4, MOST_CODES = 4, MOST_EVENTS = 8, MOST_SCORES = 64 };
typedef double Lanes[LANES];
#define EACH_LANE VECTOR for (int i = 0; i < LANES; i++)

/* A sign is 1 where a probability has the event as a factor, −1 for its complement, and else 0. */
typedef struct {
    /* The event's process has `n_rows` predictors from `first_row`, with `width` for each site
       or visit. Of those, step t uses number t + `shift`, and a visit uses number `shift`. */
    Index first_row, n_rows, width, shift;
    /* Where the process's design starts among all the designs, and its coefficients among all. */
    Index design, first, n_columns;
    /* For a hidden event, by state before and after; the last row is for the initial state. For
       an event of visits, by state and code. */
    Index sign[MOST_STATES + 1][MOST_STATES];
} Event;

/* The structure of the model, as ../latent/compiled.py lays it out. The hidden events come
   first. */
typedef struct {
    Index n_states, n_steps, n_hidden, n_events, n_coefficients;
    Index can_move[MOST_STATES + 1][MOST_STATES], can_show[MOST_STATES][MOST_CODES];
    Event events[];
} Chain;

/* `earlier` is the chance of each state before, given the state after and the data so far. */
typedef struct {
    Lanes state[MOST_STATES], earlier[MOST_STATES][MOST_STATES], chance[MOST_EVENTS][2];
} Step;

/* One data set. Step t of site i has the visits from edges[i * n_steps + t]. */
typedef struct {
    const Chain *chain;
    Index n_sites, n_rows;
    const Index *edges;
    const double *sign, *weights, *designs, *predictors;
    /* The results, of which the last three may be NULL. */
    double *value, *slopes, *curvatures, *variance;
    /* By row: the chance of the complement and of the event, and the logarithm of the latter. */
    double *no, *yes, *log_yes;
    /* The sites in hand, of which the last also fills the spare lanes. */
    Index n, site[LANES];
    Lanes weight, so_far[MOST_STATES][MOST_SCORES], next[MOST_STATES][MOST_SCORES], path[MOST_SCORES];
    Step steps[];
} Pass;

INLINE Index code_of(const Pass *pass, Index visit) { return ((Index)pass->sign[visit] + 1) >> 1 & 3; }
INLINE bool is_active(const Event *event, Index t) { return t + event->shift >= 0 && t + event->shift < event->width; }

/* Write the emission probability of a step's visits in each state, divided by the largest of
   them, and add the logarithm of the largest to `value`. */
INLINE void show(const Pass *pass, Index t, Step *step, double *value) {
    const Chain *chain = pass->chain;
    Lanes top;
    EACH_LANE top[i] = -INFINITY;
    for (Index s = 0; s < chain->n_states; s++) {
        double *state = step->state[s];
        for (int i = 0; i < LANES; i++) {
            const Index *edge = pass->edges + pass->site[i] * chain->n_steps + t;
            double total = 0;
            bool possible = true;
            SHORT for (Index v = edge[0]; v < edge[1]; v++) {
                const Index code = code_of(pass, v);
                possible &= chain->can_show[s][code] != 0;
                SHORT for (const Event *e = chain->events + chain->n_hidden; e < chain->events + chain->n_events; e++) {
                    const Index row = e->first_row + v * e->width + e->shift, sign = e->sign[s][code];
                    total += (sign & 1) * pass->log_yes[row] + (sign >> 1) * pass->predictors[row];
                }
            }
            state[i] = (const double[]){-INFINITY, total}[possible];
        }
        EACH_LANE top[i] = larger(top[i], state[i]);
    }
    for (Index s = 0; s < chain->n_states; s++)
        EACH_LANE step->state[s][i] = step->state[s][i] - top[i] < -700 ? 0 : exp_below_zero(step->state[s][i] - top[i]);
    EACH_LANE value[i] += top[i];
}

/* Filter one step, and add its part of the log-likelihood. */
INLINE void forward(const Pass *pass, Index t, Step *step, double *value) {
    const Chain *chain = pass->chain;
    const Index n_before = t ? chain->n_states : 1;
    Lanes total = {0};
    show(pass, t, step, value);
    for (Index k = 0; k < chain->n_hidden; k++)
        for (int i = 0; i < LANES && is_active(chain->events + k, t); i++) {
            const Event *e = chain->events + k;
            const Index row = e->first_row + pass->site[i] * e->width + t + e->shift;
            step->chance[k][0][i] = pass->no[row], step->chance[k][1][i] = pass->yes[row];
        }
    for (Index b = 0; b < chain->n_states; b++) {
        Lanes forecast = {0};
        for (Index a = 0; a < n_before; a++) {
            const Index from = t ? a : MOST_STATES;
            double *move = step->earlier[a][b];
            if (t && chain->can_move[from][b]) memcpy(move, step[-1].state[a], sizeof(Lanes));
            else EACH_LANE move[i] = chain->can_move[from][b];
            for (Index k = 0, sign; k < chain->n_hidden; k++)
                if ((sign = chain->events[k].sign[from][b])) EACH_LANE move[i] *= step->chance[k][sign > 0][i];
            EACH_LANE forecast[i] += move[i];
        }
        EACH_LANE total[i] += step->state[b][i] *= forecast[i], forecast[i] = 1 / larger(forecast[i], 1e-300);
        for (Index a = 0; a < n_before; a++) EACH_LANE step->earlier[a][b][i] *= forecast[i];
    }
    EACH_LANE total[i] = larger(total[i], 1e-300), value[i] += logarithm(total[i]), total[i] = 1 / total[i];
    for (Index b = 0; b < chain->n_states; b++) EACH_LANE step->state[b][i] *= total[i];
}

/* Update the running weighted mean of the scores with one of probability `share`, and add its
   contribution to the variance. `held` is the total probability so far. */
INLINE void merge(Pass *pass, Lanes *mean, double *held, Lanes *score, const double *share, const double *weight,
                  bool is_first) {
    const Index size = pass->chain->n_coefficients;
    Lanes part, mass;
    EACH_LANE part[i] = share[i] / larger(held[i] + share[i], 1e-300), mass[i] = weight[i] * held[i] * part[i];
    EACH_LANE held[i] += share[i];
    if (is_first) memcpy(mean, score, size * sizeof(Lanes));
    for (Index j = 0; j < size && !is_first; j++) {
        EACH_LANE score[j][i] -= mean[j][i], mean[j][i] += part[i] * score[j][i];
        for (Index k = 0; k <= j; k++) pass->variance[j * size + k] += weighted_dot(score[j], score[k], mass, LANES);
    }
}

/* Write the expected derivatives in the hidden predictors of a step, and carry the scores over it. */
INLINE void differentiate_move(Pass *pass, Index t, const Step *step) {
    const Chain *chain = pass->chain;
    const Index size = pass->variance ? chain->n_coefficients : 0;
    Lanes shares[MOST_EVENTS][2];
    memset(shares, 0, chain->n_hidden * sizeof *shares);
    for (Index b = 0; b < chain->n_states; b++) {
        Lanes held = {0}, weight;
        EACH_LANE weight[i] = pass->weight[i] * step->state[b][i];
        for (Index a = 0, n_paths = 0; a < (t ? chain->n_states : 1); a++) {
            const Index from = t ? a : MOST_STATES;
            if (!chain->can_move[from][b]) continue;
            memcpy(pass->path, pass->so_far[a], size * sizeof(Lanes));
            for (Index k = 0; k < chain->n_hidden; k++) {
                const Event *e = chain->events + k;
                const Index sign = e->sign[from][b];
                if (sign) EACH_LANE shares[k][sign > 0][i] += step->earlier[a][b][i] * step->state[b][i];
                for (Index j = 0; j < e->n_columns && sign && size; j++) {
                    const double *column = pass->designs + e->design + j * e->n_rows + t + e->shift;
                    EACH_LANE pass->path[e->first + j][i] += sign * step->chance[k][sign < 0][i] * column[pass->site[i] * e->width];
                }
            }
            if (size) merge(pass, pass->next[b], held, pass->path, step->earlier[a][b], weight, !n_paths++);
        }
    }
    for (Index b = 0; b < chain->n_states; b++) memcpy(pass->so_far[b], pass->next[b], size * sizeof(Lanes));
    for (Index k = 0; k < chain->n_hidden; k++)
        for (int i = 0; i < pass->n && is_active(chain->events + k, t); i++) {
            const Event *e = chain->events + k;
            const Index row = e->first_row + pass->site[i] * e->width + t + e->shift;
            const double no = step->chance[k][0][i], yes = step->chance[k][1][i];
            pass->slopes[row] = shares[k][1][i] * no - shares[k][0][i] * yes;
            if (size) pass->curvatures[row] = (shares[k][0][i] + shares[k][1][i]) * no * yes;
        }
}

/* Write the expected derivatives in the predictors of a step's visits, and add to the scores. */
INLINE void differentiate_visits(Pass *pass, Index t, const Step *step) {
    const Chain *chain = pass->chain;
    for (const Event *e = chain->events + chain->n_hidden; e < chain->events + chain->n_events; e++)
        for (Index s = 0; s < chain->n_states; s++) {
            const Index *signs = e->sign[s];
            for (int i = 0; i < pass->n && (signs[0] | signs[1] | signs[2] | signs[3]); i++) {
                const Index *edge = pass->edges + pass->site[i] * chain->n_steps + t;
                SHORT for (Index v = edge[0]; v < edge[1]; v++) {
                    const Index own = v * e->width + e->shift, row = e->first_row + own, sign = signs[code_of(pass, v)];
                    const double slope = sign * (sign < 0 ? pass->yes : pass->no)[row];
                    pass->slopes[row] += step->state[s][i] * slope;
                    if (!pass->variance) continue;
                    pass->curvatures[row] += (sign & 1) * step->state[s][i] * pass->no[row] * pass->yes[row];
                    SHORT for (Index j = 0; j < e->n_columns; j++)
                        pass->so_far[s][e->first + j][i] += slope * pass->designs[e->design + j * e->n_rows + own];
                }
            }
        }
}

/* Run the forward and backward passes over all the sites. `slopes`, `curvatures` and `variance`
   must start at zero. Only the lower triangle of `variance` is written. */
INLINE void follow_chain_body(Pass *pass) {
    const Index n_states = pass->chain->n_states, n_steps = pass->chain->n_steps;
    const double *x = pass->predictors;
    double *no = pass->no, *yes = pass->yes, *log_yes = pass->log_yes;
    VECTOR for (Index r = 0; r < pass->n_rows; r++) no[r] = lesser_odds(x[r]);
    VECTOR for (Index r = pass->chain->events[pass->chain->n_hidden].first_row; r < pass->n_rows; r++)
        log_yes[r] = smaller(0, x[r]) - log_ratio(no[r], 0);
    VECTOR for (Index r = 0; r < pass->n_rows; r++) {
        const double odds = no[r], likelier = 1 / (1 + odds), against = is_negative(x[r]);
        yes[r] = likelier * larger(odds, 1 - against), no[r] = likelier * larger(odds, against);
    }
    for (Index first = 0; first < pass->n_sites; first += LANES) {
        Lanes value = {0}, held = {0};
        pass->n = pass->n_sites - first < LANES ? pass->n_sites - first : LANES;
        for (int i = 0; i < LANES; i++) {
            pass->site[i] = first + (i < pass->n ? i : pass->n - 1);
            pass->weight[i] = i < pass->n ? pass->weights[first + i] : 0;
        }
        for (Index t = 0; t < n_steps; t++) forward(pass, t, pass->steps + t, value);
        memcpy(pass->value + first, value, pass->n * sizeof(double));
        if (!pass->slopes) continue;
        for (Step *step = pass->steps + n_steps - 1; step > pass->steps; step--)
            for (Index a = 0; a < n_states; a++) {
                EACH_LANE step[-1].state[a][i] = 0;
                for (Index b = 0; b < n_states; b++) EACH_LANE step[-1].state[a][i] += step->earlier[a][b][i] * step->state[b][i];
            }
        if (pass->variance) memset(pass->so_far[0], 0, pass->chain->n_coefficients * sizeof(Lanes));
        for (Index t = 0; t < n_steps; t++) {
            differentiate_move(pass, t, pass->steps + t);
            differentiate_visits(pass, t, pass->steps + t);
        }
        for (Index s = 0; s < n_states && pass->variance; s++)
            merge(pass, pass->path, held, pass->so_far[s], pass->steps[n_steps - 1].state[s], pass->weight, !s);
    }
}
WIDEST(follow_chain, (Pass *pass), (pass))
