// Velocity Verlet in the paper's well, with the weighted sums of x, p and H after every step.
#define TILE 512

void egorov(long n, long saves, double h, const double *q0, const double *p0, const double *w0,
            double *sums) {
#pragma omp parallel for schedule(static) reduction(+ : sums[ : 3 * saves])
  for (long first = 0; first < n; first += TILE) {
    const long m = n - first < TILE ? n - first : TILE;
    _Alignas(64) double q[TILE], p[TILE], w[TILE], g[TILE];
    for (long i = 0; i < m; i++) {
      q[i] = q0[first + i], p[i] = p0[first + i], w[i] = w0[first + i], g[i] = 0;
    }
    for (long t = 0; t < saves; t++) {
      const double dt = t ? h : 0;
      double x = 0, momentum = 0, energy = 0;
#pragma omp simd reduction(+ : x, momentum, energy)
      for (long i = 0; i < m; i++) {
        double v = p[i] - dt / 2 * g[i];
        const double y = q[i] + dt * v;
        g[i] = y * (4 + y * (3 + 0.4 * y));
        v -= dt / 2 * g[i];
        q[i] = y, p[i] = v;
        x += w[i] * y;
        momentum += w[i] * v;
        energy += w[i] * (v * v / 2 + y * y * (2 + y * (1 + 0.1 * y)));
      }
      sums[3 * t] += x, sums[3 * t + 1] += momentum, sums[3 * t + 2] += energy;
    }
  }
}
