/* Lake Albert by RK4, vectorised across members: the practical limit for this work on a CPU.
   Arrays are [species][member], and the member count is a multiple of BLOCK. */
#define BLOCK 64

static inline void rates(const double *a, double net[3][BLOCK], double crowding[3][BLOCK], int m,
                         const double *x, double *out) {
  for (int i = 0; i < 3; i++)
    out[i] = x[i] * (net[i][m] - crowding[i][m] * x[i] + a[3 * i] * x[0] + a[3 * i + 1] * x[1] +
                     a[3 * i + 2] * x[2]);
}

void final_states(long members, long steps, double dt, const double *restrict a,
                  const double *restrict start, const double *restrict r, const double *restrict k,
                  const double *restrict effort, double *restrict result) {
#pragma omp parallel for
  for (long first = 0; first < members; first += BLOCK) {
    double net[3][BLOCK], crowding[3][BLOCK], state[3][BLOCK];
    for (int i = 0; i < 3; i++)
      for (int m = 0; m < BLOCK; m++) {
        long at = i * members + first + m;
        net[i][m] = r[at] - effort[at];
        crowding[i][m] = r[at] / k[at];
        state[i][m] = start[i];
      }
    for (long step = 0; step < steps; step++)
      for (int m = 0; m < BLOCK; m++) {
        double x[3], y[3], k1[3], k2[3], k3[3], k4[3];
        for (int i = 0; i < 3; i++) x[i] = state[i][m];
        rates(a, net, crowding, m, x, k1);
        for (int i = 0; i < 3; i++) y[i] = x[i] + dt / 2 * k1[i];
        rates(a, net, crowding, m, y, k2);
        for (int i = 0; i < 3; i++) y[i] = x[i] + dt / 2 * k2[i];
        rates(a, net, crowding, m, y, k3);
        for (int i = 0; i < 3; i++) y[i] = x[i] + dt * k3[i];
        rates(a, net, crowding, m, y, k4);
        for (int i = 0; i < 3; i++)
          state[i][m] = x[i] + dt / 6 * (k1[i] + k4[i] + 2 * (k2[i] + k3[i]));
      }
    for (int i = 0; i < 3; i++)
      for (int m = 0; m < BLOCK; m++) result[i * members + first + m] = state[i][m];
  }
}
