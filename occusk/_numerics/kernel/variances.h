/* The variances of weighted sums of effects. It follows ../mixed/variances.py. */

typedef struct {
    const int32_t *edges, *columns;
    const double *values;
} Sparse;

/* A partial sum, and the row that it belongs to, counted from one. */
typedef struct { double value; Index row; } Sum;

/* Three roots of parts of the effects' covariance: a narrow one, a wide one and a sparse one.
   `slots` has an entry for each effect: −1 if its rows of the dense roots are zero, 0 if it has no
   slot, and otherwise its slot plus one. `sums` has an entry for each column of the sparse root. */
enum { HELD = 512 };
typedef struct {
    const double *narrow, *wide;
    Index n_narrow, n_wide, n_held;
    Sparse other;
    int32_t *slots;
    Sum *sums;
    /* The products of the wide root's rows, each found when it is first needed. All the slots are
       cleared when they run out. */
    Index held[HELD];
    double products[HELD][HELD + 8];
} Roots;

INLINE double long_dot(const double *left, const double *right, Index n) {
    double parts[16] = {0}, total = 0;
    Index start = 0;
    for (; start + 16 <= n; start += 16) VECTOR for (int j = 0; j < 16; j++) parts[j] += left[start + j] * right[start + j];
    VECTOR_SUM for (int j = 0; j < 16; j++) total += parts[j];
    return total + dot(left + start, right + start, n - start);
}

INLINE int slot_of(Roots *r, Index effect) {
    if (!r->slots[effect]) {
        const Index slot = r->n_held++;
        for (Index k = 0; k <= slot; k++) r->products[slot][k] = r->products[k][slot] = NAN;
        r->held[slot] = effect, r->slots[effect] = (int32_t)slot + 1;
    }
    return r->slots[effect] - 1;
}

/* Return the quadratic form of the products at these slots, which is NaN if one is not yet known. */
INLINE double quadratic_form(const Roots *r, const int *slots, const double *weights, Index size) {
    double whole = 0;
    for (Index i = 0; i < size; i++) {
        const double *products = r->products[slots[i]];
        double even = products[slots[i]] * weights[i] / 2, odd = i % 2 ? products[slots[i - 1]] * weights[i - 1] : 0;
        SHORT for (Index j = 0; j + 1 < i; j += 2) even += products[slots[j]] * weights[j], odd += products[slots[j + 1]] * weights[j + 1];
        whole += (even + odd) * weights[i];
    }
    return 2 * whole;
}

/* Write the variance of each chosen row of z. `shifts` holds, for each row, what the coefficients
   add to its product with the narrow root, whose width is a multiple of four. */
INLINE void variances_body(Roots *r, Sparse z, const Index *chosen, Index n, double *shifts, double *out) {
    int slots[HELD];
    double weights[HELD];
    Index effects[HELD];
    const Sparse other = r->other;
    for (const Index *row = chosen; row < chosen + n; row++) {
        const Index start = z.edges[*row], stop = z.edges[*row + 1];
        double *shift = shifts + *row * r->n_narrow, total = 0;
        Index size = 0;
        if (r->n_held + stop - start > HELD)
            while (r->n_held) r->slots[r->held[--r->n_held]] = 0;
        for (Index e = start; e < stop; e++) {
            const Index effect = z.columns[e], first = other.edges[effect], last = other.edges[effect + 1];
            const double value = z.values[e];
            if (r->slots[effect] >= 0) slots[size] = slot_of(r, effect), effects[size] = effect, weights[size++] = value;
            SHORT for (Index k = first; k < last; k++) {
                Sum *sum = r->sums + other.columns[k];
                const double added = value * other.values[k], before = sum->row == *row + 1 ? sum->value : 0;
                total += added * (added + 2 * before), *sum = (Sum){before + added, *row + 1};
            }
        }
        for (Index first = 0; first < r->n_narrow; first += 4) {
            double a = shift[first], b = shift[first + 1], c = shift[first + 2], d = shift[first + 3];
            SHORT for (Index i = 0; i < size; i++) {
                const double *narrow = r->narrow + effects[i] * r->n_narrow + first;
                a += weights[i] * narrow[0], b += weights[i] * narrow[1], c += weights[i] * narrow[2], d += weights[i] * narrow[3];
            }
            total += (a * a + b * b) + (c * c + d * d);
        }
        double form = quadratic_form(r, slots, weights, size);
        for (Index i = 0; i < size && form != form; i++) {
            for (Index j = 0; j <= i; j++) {
                double *product = &r->products[slots[i]][slots[j]];
                if (*product == *product) continue;
                *product = long_dot(r->wide + effects[i] * r->n_wide, r->wide + effects[j] * r->n_wide, r->n_wide);
                r->products[slots[j]][slots[i]] = *product;
            }
            if (i == size - 1) form = quadratic_form(r, slots, weights, size);
        }
        out[*row] = total + form;
    }
}
WIDEST(variances, (Roots *r, Sparse z, const Index *chosen, Index n, double *shifts, double *out), (r, z, chosen, n, shifts, out))
