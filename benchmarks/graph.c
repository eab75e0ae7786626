/* Random sequential updates on any graph, as such programs are usually written: lists of
   neighbours, payoffs worked out when they are needed, and a fast generator. A more careful author
   keeps count of the cooperators around each node, which saves a loop in every payoff. */
#include <math.h>
#include <stdint.h>
#include <stdlib.h>

enum { FERMI, DEATH_BIRTH, BEST };

static uint64_t seed = 88172645463325252u;
static const int32_t *starts, *neighbours;
static int8_t *strategy; /* 0 cooperates */
static int *cooperators;  /* among each node's neighbours */
static int in_pairs, keeps_counts;
static double parameter;

static inline uint64_t next(void) {
  seed ^= seed << 13, seed ^= seed >> 7, seed ^= seed << 17;
  return seed;
}

static inline double uniform(void) { return (next() >> 11) * 0x1p-53; }

static inline int degree(int node) { return starts[node + 1] - starts[node]; }

static inline int cooperators_near(int node) {
  if (keeps_counts) return cooperators[node];
  int count = 0;
  for (int slot = starts[node]; slot < starts[node + 1]; slot++) count += !strategy[neighbours[slot]];
  return count;
}

static inline double share_of_pot(int host) {
  return parameter * (cooperators_near(host) + !strategy[host]) / (degree(host) + 1);
}

/* The mean over its games: the weak dilemma in pairs, and public goods in groups. */
static inline double payoff(int node) {
  if (in_pairs) return cooperators_near(node) * (strategy[node] ? parameter : 1.0) / degree(node);
  double total = share_of_pot(node);
  for (int slot = starts[node]; slot < starts[node + 1]; slot++)
    total += share_of_pot(neighbours[slot]);
  return total / (degree(node) + 1) - !strategy[node];
}

static inline int chosen(int rule, int node, double beta) {
  int own = strategy[node];
  if (rule == FERMI) {
    int other = neighbours[starts[node] + ((next() >> 32) * degree(node) >> 32)];
    if (strategy[other] == own) return own;
    return uniform() * (1 + exp(beta * (payoff(node) - payoff(other)))) < 1 ? !own : own;
  }
  if (cooperators_near(node) == (own ? 0 : degree(node))) return own;
  double odds[2] = {0, 0}, top = rule == BEST ? payoff(node) : 0;
  for (int slot = starts[node]; slot < starts[node + 1]; slot++) {
    int other = neighbours[slot];
    double earned = payoff(other);
    if (rule == DEATH_BIRTH) odds[strategy[other]] += exp(beta * earned);
    else if (earned > top + 1e-12) top = earned, own = strategy[other];
  }
  return rule == BEST ? own : uniform() * (odds[0] + odds[1]) >= odds[0];
}

static inline void add_around(int node, int change) {
  for (int slot = starts[node]; slot < starts[node + 1]; slot++)
    cooperators[neighbours[slot]] += change;
}

void run(int8_t *sites, const int32_t *given_starts, const int32_t *given_neighbours, int size,
         int steps, int rule, int given_in_pairs, int given_keeps_counts,
         double given_parameter, double beta, double nu) {
  strategy = sites, starts = given_starts, neighbours = given_neighbours;
  in_pairs = given_in_pairs, keeps_counts = given_keeps_counts, parameter = given_parameter;
  cooperators = calloc(size, sizeof *cooperators);
  for (int node = 0; node < size; node++) add_around(node, !sites[node]);
  for (long attempt = 0; attempt < (long)steps * size; attempt++) {
    int node = (next() >> 32) * size >> 32;
    int child = chosen(rule, node, beta) ^ (uniform() < nu);
    if (child == sites[node]) continue;
    sites[node] = child;
    if (keeps_counts) add_around(node, child ? -1 : 1);
  }
  free(cooperators);
}
