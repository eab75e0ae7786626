/* The program that a researcher writes for one phase diagram: one cell at a time, for a fixed time,
   with a smoothly weighted mean over the second half. It names no status.

   A flow is integrated by the method of Dormand and Prince, at a relative tolerance of 1e-7. Each
   model is inlined into a loop of its own, with its sizes known to the compiler. */
#include <math.h>
#include <string.h>

#define INLINE static inline __attribute__((always_inline))
#define MOST 4    /* variables */
#define TERMS 15  /* the compositions of four group mates with three strategies */
#define RTOL 1e-7

/* A model's numbers are its payoffs, and then one more: the mutation rate or the sharpness. */
typedef void Model(const double *numbers, const double *x, double *out);

INLINE void of_groups(const double *table, const double *x, double *fitness) {
    double power[3][5];
    for (int i = 0; i < 3; i++) {
        power[i][0] = 1;
        for (int k = 1; k < 5; k++) power[i][k] = power[i][k - 1] * x[i];
        fitness[i] = 0;
    }
    int term = 0;
    for (int c = 4; c >= 0; c--)
        for (int d = 4 - c; d >= 0; d--, term++) {
            double monomial = power[0][c] * power[1][d] * power[2][4 - c - d];
            for (int i = 0; i < 3; i++) fitness[i] += table[i * TERMS + term] * monomial;
        }
}

INLINE void of_pairs(int n, const double *matrix, const double *x, double *fitness) {
    for (int i = 0; i < n; i++) {
        fitness[i] = 0;
        for (int j = 0; j < n; j++) fitness[i] += matrix[i * n + j] * x[j];
    }
}

INLINE void replicator(int n, const double *fitness, double nu, const double *x, double *out) {
    double mean = 0, whole = 0;
    for (int i = 0; i < n; i++) mean += x[i] * fitness[i], whole += x[i];
    mean /= whole;
    for (int i = 0; i < n; i++)
        out[i] = x[i] * (fitness[i] - mean - nu) + nu / (n - 1) * (whole - x[i]);
}

INLINE void groups_flow(const double *numbers, const double *x, double *out) {
    double fitness[3];
    of_groups(numbers, x, fitness);
    replicator(3, fitness, numbers[3 * TERMS], x, out);
}

INLINE void groups_map(const double *numbers, const double *x, double *out) {
    double fitness[3], mean = 0, nu = numbers[3 * TERMS];
    of_groups(numbers, x, fitness);
    for (int i = 0; i < 3; i++) mean += x[i] * fitness[i];
    for (int i = 0; i < 3; i++) out[i] = nu / 2 + (1 - 1.5 * nu) * x[i] * fitness[i] / mean;
}

INLINE void three_flow(const double *numbers, const double *x, double *out) {
    double fitness[3];
    of_pairs(3, numbers, x, fitness);
    replicator(3, fitness, numbers[9], x, out);
}

INLINE void four_flow(const double *numbers, const double *x, double *out) {
    double fitness[4];
    of_pairs(4, numbers, x, fitness);
    replicator(4, fitness, numbers[16], x, out);
}

INLINE void logit(const double *numbers, const double *x, double *out) {
    double fitness[3], total = 0;
    of_pairs(3, numbers, x, fitness);
    for (int i = 0; i < 3; i++) total += out[i] = exp(numbers[9] * fitness[i]);
    for (int i = 0; i < 3; i++) out[i] /= total;
}

INLINE void logit_flow(const double *numbers, const double *x, double *out) {
    logit(numbers, x, out);
    for (int i = 0; i < 3; i++) out[i] -= x[i];
}

/* A fifth of the players revise in each step. */
INLINE void logit_map(const double *numbers, const double *x, double *out) {
    logit(numbers, x, out);
    for (int i = 0; i < 3; i++) out[i] = 0.8 * x[i] + 0.2 * out[i];
}

/* The share of cooperators and a resource. The first two numbers are what a cooperator earns where
   the resource is gone. */
INLINE void commons_flow(const double *numbers, const double *state, double *out) {
    double x = state[0], n = state[1];
    double when_poor = numbers[0] * x + numbers[1] * (1 - x) - 1, when_rich = -2 * x - (1 - x);
    out[0] = x * (1 - x) * ((1 - n) * when_poor + n * when_rich) / 0.5 + numbers[2] * (1 - 2 * x);
    out[1] = n * (1 - n) * (2 * x - (1 - x));
}

/* Three roles of two strategies. Each has four numbers: what its first strategy gains over its
   second, beside each choice of the other two roles. */
INLINE void roles_flow(const double *numbers, const double *x, double *out) {
    for (int role = 0; role < 3; role++) {
        double a = x[role == 0 ? 1 : 0], b = x[role == 2 ? 1 : 2];
        const double *g = numbers + 4 * role;
        double gain = a * (b * g[0] + (1 - b) * g[1]) + (1 - a) * (b * g[2] + (1 - b) * g[3]);
        out[role] = x[role] * (1 - x[role]) * gain + numbers[12] * (1 - 2 * x[role]);
    }
}

INLINE double bump(double time, double duration) {
    double phase = 2 * time / duration - 1;
    return phase > 0 && phase < 1 ? exp(-1 / (phase * (1 - phase))) : 0;
}

INLINE void iterate(Model *step, int n, const double *numbers, double duration, double *x) {
    double next[MOST], total[MOST] = {0}, weight = 0;
    for (int time = 1; time <= duration; time++) {
        step(numbers, x, next);
        double share = bump(time, duration);
        for (int i = 0; i < n; i++) x[i] = next[i], total[i] += share * next[i];
        weight += share;
    }
    for (int i = 0; i < n; i++) x[i] = total[i] / weight;
}

static const double A[6][6] = {
    {1. / 5},
    {3. / 40, 9. / 40},
    {44. / 45, -56. / 15, 32. / 9},
    {19372. / 6561, -25360. / 2187, 64448. / 6561, -212. / 729},
    {9017. / 3168, -355. / 33, 46732. / 5247, 49. / 176, -5103. / 18656},
    {35. / 384, 0, 500. / 1113, 125. / 192, -2187. / 6784, 11. / 84}};
static const double E[7] = {
    71. / 57600, 0, -71. / 16695, 71. / 1920, -17253. / 339200, 22. / 525, -1. / 40};

INLINE void integrate(Model *velocity, int n, const double *numbers, double duration, double *x) {
    double k[7][MOST], y[MOST], total[MOST] = {0}, weight = 0, time = 0, h = 0.01;
    velocity(numbers, x, k[0]);
    while (time < duration) {
        h = fmin(h, duration - time);
        for (int stage = 0; stage < 6; stage++) {
            for (int i = 0; i < n; i++) {
                double slope = 0;
                for (int j = 0; j <= stage; j++) slope += A[stage][j] * k[j][i];
                y[i] = x[i] + h * slope;
            }
            velocity(numbers, y, k[stage + 1]);
        }
        double error = 1e-30;
        for (int i = 0; i < n; i++) {
            double slope = 0;
            for (int j = 0; j < 7; j++) slope += E[j] * k[j][i];
            double excess = fabs(h * slope) / (RTOL * fabs(x[i]) + 1e-300);
            if (excess > error) error = excess;
        }
        if (error <= 1) {
            double share = h * bump(time + h / 2, duration);
            for (int i = 0; i < n; i++) {
                total[i] += share * ((x[i] + y[i]) / 2 + h / 12 * (k[0][i] - k[6][i]));
                x[i] = y[i];
            }
            memcpy(k[0], k[6], sizeof k[0]);
            weight += share;
            time += h;
        }
        h *= fmin(5, fmax(0.2, 0.9 * pow(error, -0.2)));
    }
    for (int i = 0; i < n; i++) x[i] = total[i] / weight;
}

/* Each row of `states` is a start, and is replaced by the mean. */
#define PLANE(model, method, n, width)                                                      \
    void model##_plane(int cells, const double *numbers, double duration, double *states) { \
        for (int cell = 0; cell < cells; cell++)                                            \
            method(model, n, numbers + cell * (width), duration, states + cell * n);        \
    }

PLANE(groups_flow, integrate, 3, 3 * TERMS + 1)
PLANE(groups_map, iterate, 3, 3 * TERMS + 1)
PLANE(three_flow, integrate, 3, 10)
PLANE(four_flow, integrate, 4, 17)
PLANE(logit_flow, integrate, 3, 10)
PLANE(logit_map, iterate, 3, 10)
PLANE(commons_flow, integrate, 2, 3)
PLANE(roles_flow, integrate, 3, 13)
