/* The Moran process and pairwise comparison, as a researcher writes them for one paper.
 *
 * A payoff is its mean over hypergeometric groups. The payoffs are kept until the state changes.
 */
#include <math.h>
#include <stdint.h>

enum { MOST_STRATEGIES = 16, LARGEST_GROUP = 32 };

static uint64_t seed = 1;

static inline double uniform(void) { /* SplitMix64 */
    uint64_t z = seed += 0x9E3779B97F4A7C15;
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9;
    z = (z ^ z >> 27) * 0x94D049BB133111EB;
    return ((z ^ z >> 31) >> 11) * 0x1p-53;
}

static inline int pick(const double *weights, int n, double total) {
    double left = uniform() * total;
    int i = 0;
    while (i < n - 1 && (left -= weights[i]) >= 0) i++;
    return i;
}

static void mean_payoffs(double *payoffs, const double *counts, int n, const double *table,
                         const int *mates, int kinds, int group) {
    double ways[MOST_STRATEGIES][LARGEST_GROUP];
    for (int i = 0; i < n; i++) {
        payoffs[i] = 0;
        if (!counts[i]) continue;
        for (int j = 0; j < n; j++) {
            ways[j][0] = 1;
            for (int k = 1; k < group; k++)
                ways[j][k] = ways[j][k - 1] * (counts[j] - (i == j) - k + 1) / k;
        }
        double total = 0;
        for (int kind = 0; kind < kinds; kind++) {
            double weight = 1;
            for (int j = 0; j < n; j++) weight *= ways[j][mates[kind * n + j]];
            payoffs[i] += weight * table[i * kinds + kind];
            total += weight;
        }
        payoffs[i] /= total;
    }
}

/* Adds the counts after every hundredth step to `sums`. */
void run(double *counts, double *sums, const double *table, const double *mutation,
         const int *mates, int n, int kinds, int group, int moran, int steps, double beta) {
    double payoffs[MOST_STRATEGIES], births[MOST_STRATEGIES], size = 0, total = 0;
    int is_stale = 1;
    for (int i = 0; i < n; i++) size += counts[i];
    for (int step = 1; step <= steps; step++) {
        if (is_stale) {
            mean_payoffs(payoffs, counts, n, table, mates, kinds, group);
            total = 0;
            for (int i = 0; moran && i < n; i++)
                total += births[i] = counts[i] * exp(beta * payoffs[i]);
        }
        int old = pick(counts, n, size);
        int next = pick(mutation + n * (moran ? pick(births, n, total) : old), n, 1);
        counts[old]--;
        if (!moran && next == old) {
            int other = pick(counts, n, size - 1);
            if (other != old && uniform() * (1 + exp(beta * (payoffs[old] - payoffs[other]))) < 1)
                next = other;
        }
        counts[next]++;
        is_stale = next != old;
        for (int i = 0; step % 100 == 0 && i < n; i++) sums[i] += counts[i];
    }
}
