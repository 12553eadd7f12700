#include "program.cuh"

// out[i, j] = k(rows[i], columns[j]), or 0 above the diagonal if `lower`. A block writes STRIP rows
// of one column for each of its threads.
KERNEL covariance_tile(const int* steps, const double* numbers, const double* rows, int m,
                       const double* columns, int n, int d, int lower, double* out) {
  const int across = (n + blockDim.x - 1) / blockDim.x;
  const int j = blockIdx.x % across * blockDim.x + threadIdx.x, top = blockIdx.x / across * STRIP;
  if (j >= n) return;
  const Program program = {steps, numbers};
  const double* column = columns + (int64)j * d;
  for (int i = top; i < min(top + STRIP, m); ++i) {
    out[(int64)i * n + j] = lower && j > i ? 0 : covariance(program, rows + (int64)i * d, column, d);
  }
}

// out[i] = k(left[first[i]], right[second[i]]). With no `second`, each run of `width` pairs has the
// next row of `right`.
KERNEL covariance_pairs(const int* steps, const double* numbers, const double* left,
                        const int* first, const double* right, const int* second, int width,
                        int64 count, int d, double* out) {
  const int64 i = grid_thread();
  if (i >= count) return;
  const int64 row = second ? second[i] : i / width;
  out[i] = covariance({steps, numbers}, left + (int64)first[i] * d, right + row * d, d);
}
