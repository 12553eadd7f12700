// Count pairs by distance, and sum their distances and their squared differences, or with `robust`
// the roots of those. A row of `left` or `right` has d coordinates and a value. If they are the
// `same`, each pair counts once. A pair lies in bin b if edges[b] < distance <= edges[b + 1], and
// if its direction makes at least the `cosine` with a `cone` that is not null.
//
// A block takes a row of `left` for each thread, a run of `run` rows of `right`, and BINS bins.
// Each thread has its own sums, and the block writes their totals as (3, BINS).
KERNEL bin_pairs(const double* left, int m, const double* right, int n, int run, int d, int same,
                 int robust, const double* cone, double cosine, const double* edges, int bins,
                 double* out) {
  const int t = threadIdx.x, threads = blockDim.x, groups = (bins + BINS - 1) / BINS;
  const int runs = (n + run - 1) / run, tile = blockIdx.x / groups;
  const int i = tile / runs * threads + t, start = tile % runs * run;
  edges += blockIdx.x % groups * BINS;
  bins = min(BINS, bins - (int)(blockIdx.x % groups) * BINS);
  double* sums = shared_memory();
  for (int at = 0; at < 3 * BINS; ++at) sums[at * threads + t] = 0;

  const double* a = left + (int64)min(i, m - 1) * (d + 1);
  for (int j = start; i < m && j < min(start + run, same ? i : n); ++j) {
    const double* b = right + (int64)j * (d + 1);
    double square = 0, along = 0;
    for (int axis = 0; axis < d; ++axis) {
      const double lag = a[axis] - b[axis];
      square += lag * lag;
      if (cone) along += cone[axis] * lag;
    }
    const double distance = sqrt(square), difference = fabs(a[d] - b[d]);
    if (!(edges[0] < distance && distance <= edges[bins])) continue;
    if (cone && fabs(along) < (cosine - 1e-12) * distance) continue;
    int bin = 0;
    for (int above = bins; above - bin > 1;) {
      const int middle = (bin + above) / 2;
      (distance > edges[middle] ? bin : above) = middle;
    }
    sums[bin * threads + t] += 1;
    sums[(BINS + bin) * threads + t] += distance;
    sums[(2 * BINS + bin) * threads + t] += robust ? sqrt(difference) : difference * difference;
  }
  __syncthreads();
  for (int at = t; at < 3 * BINS; at += threads) {
    double total = 0;
    for (int other = 0; other < threads; ++other) total += sums[at * threads + (other + t) % threads];
    out[(int64)blockIdx.x * 3 * BINS + at] = total;
  }
}
