/* The baseline: the punishing-institutions game on a Moore lattice, in plain scalar C. */
#include <math.h>
#include <stdint.h>
#include <stdlib.h>

static uint64_t next_random(uint64_t *state) {
  *state ^= *state << 13;
  *state ^= *state >> 7;
  return *state ^= *state << 17;
}

static float unit(uint64_t *state) { return (next_random(state) >> 40) * 0x1p-24f; }

static float per_head(int payers, int heads) { return heads ? (float)payers / heads : 0; }

#define EACH_SITE for (int y = 0; y < side; y++) for (int x = 0; x < side; x++)
#define HERE (y * side + x)
#define AROUND(k) (wrap[y + (k) / 3] * side + wrap[x + (k) % 3])

void run(int8_t *sites, int side, int steps, float r, float rho, float alpha, float nu) {
  uint64_t state = 0x9E3779B97F4A7C15;
  int *wrap = malloc((side + 2) * sizeof *wrap);
  float (*payoff)[4] = malloc(side * side * sizeof *payoff);
  float *weight = malloc(side * side * sizeof *weight);
  int8_t *children = malloc(side * side);
  for (int i = 0; i < side + 2; i++) wrap[i] = (i - 1 + side) % side;
  while (steps--) {
    EACH_SITE {
      int n[4] = {0};
      for (int k = 0; k < 9; k++) n[sites[AROUND(k)]]++;
      float pot = r * (n[0] + n[1]) / 9;
      float cooperator = pot - 1 - (1 - alpha) * rho * per_head(n[2], n[0] + n[1]);
      float defector = pot - (1 - alpha) * rho * per_head(n[0], n[2] + n[3]);
      payoff[HERE][0] = cooperator - 1;
      payoff[HERE][1] = cooperator - alpha * rho * per_head(n[0], n[1]);
      payoff[HERE][2] = defector - 1;
      payoff[HERE][3] = defector - alpha * rho * per_head(n[2], n[3]);
    }
    EACH_SITE {
      float total = 0;
      for (int k = 0; k < 9; k++) total += payoff[AROUND(k)][sites[HERE]];
      weight[HERE] = expf(total);
    }
    EACH_SITE {
      float total = 0;
      for (int k = 0; k < 9; k++) total += weight[AROUND(k)];
      float dart = unit(&state) * total;
      int k = 0;
      while (k < 8 && (dart -= weight[AROUND(k)]) >= 0) k++;
      int punishing_flips = unit(&state) < nu, cooperating_flips = unit(&state) < nu;
      children[HERE] = sites[AROUND(k)] ^ punishing_flips ^ (cooperating_flips << 1);
    }
    EACH_SITE sites[HERE] = children[HERE];
  }
  free(wrap), free(payoff), free(weight), free(children);
}
