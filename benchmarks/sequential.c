/* Random sequential Fermi updates on a von Neumann lattice, as such programs are usually written:
   a table of neighbours, payoffs worked out when they are needed, and a fast generator. */
#include <math.h>
#include <stdint.h>
#include <stdlib.h>

static uint64_t seed = 88172645463325252u;
static int (*near)[4];
static const int8_t *strategy; /* 0 cooperates */

static inline uint64_t next(void) {
  seed ^= seed << 13, seed ^= seed >> 7, seed ^= seed << 17;
  return seed;
}

static inline double uniform(void) { return (next() >> 11) * 0x1p-53; }

static inline int cooperators_near(int site) {
  int count = 0;
  for (int k = 0; k < 4; k++) count += !strategy[near[site][k]];
  return count;
}

static inline double weak_dilemma(int site, double b) {
  return cooperators_near(site) * (strategy[site] ? b : 1.0);
}

static inline double public_goods(int site, double r) {
  int cooperators = !strategy[site] + cooperators_near(site);
  for (int k = 0; k < 4; k++) {
    int host = near[site][k];
    cooperators += !strategy[host] + cooperators_near(host);
  }
  return r * cooperators / 5 - 5.0 * !strategy[site];
}

void run(int8_t *sites, int side, int steps, int in_pairs, double parameter, double beta) {
  int size = side * side;
  near = malloc(size * sizeof *near), strategy = sites;
  for (int row = 0; row < side; row++)
    for (int column = 0; column < side; column++) {
      int *own = near[row * side + column];
      own[0] = (row + 1) % side * side + column, own[1] = (row + side - 1) % side * side + column;
      own[2] = row * side + (column + 1) % side, own[3] = row * side + (column + side - 1) % side;
    }
  for (long attempt = 0; attempt < (long)steps * size; attempt++) {
    uint64_t bits = next();
    int site = (bits >> 32) * size >> 32, other = near[site][bits & 3];
    if (sites[site] == sites[other]) continue;
    double lead = in_pairs ? weak_dilemma(other, parameter) - weak_dilemma(site, parameter)
                           : public_goods(other, parameter) - public_goods(site, parameter);
    if (uniform() < 1 / (1 + exp(-beta * lead))) sites[site] = sites[other];
  }
  free(near);
}
