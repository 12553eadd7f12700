#include "small_system.cuh"
#include "table.cuh"

// Add variance * rho(|matrix lags|) to row `last` of `out`, with a thread for each pair. Unless
// they are -1, the `rows` of `out` get its derivatives: by the logarithm of the variance, and then
// along each of the `tangents`. The tables hold rho and (d rho / dr) / r.
KERNEL add_structure(const double* tables, double variance, const double* geometry, int size,
                     const double* lags, int d, int64 count, const int* rows, int parameters,
                     int last, int64 start, int64 stride, double* out) {
  const int64 pair = grid_thread();
  if (pair >= count) return;
  const double* matrix = geometry;
  const double* tangents = geometry + size * d;
  double* u = shared_memory() + threadIdx.x * size;
  double square = 0;
  for (int a = 0; a < size; ++a) {
    u[a] = 0;
    for (int axis = 0; axis < d; ++axis) u[a] += matrix[a * d + axis] * lags[axis * count + pair];
    square += u[a] * u[a];
  }
  out += start + pair;
  const double value = variance * look_up(tables, square);
  out[last * stride] += value;
  if (!parameters) return;
  const double slope = variance * look_up(tables + TABLE_SIZE, square);
  if (rows[0] >= 0) out[rows[0] * stride] += value;
  for (int p = 1; p < parameters; ++p, tangents += size * size) {
    if (rows[p] < 0) continue;
    double form = 0;
    for (int at = 0; at < size * size; ++at) form += tangents[at] * u[at / size] * u[at % size];
    out[rows[p] * stride] += slope * form;
  }
}

// Solve the systems whose lower triangles, packed by rows, are values[index], with a block for
// each. `rhs` and `solution` are (sides, systems, k), and `pivots` gets the least squared ones.
KERNEL solve_batch(const double* values, const int* index, const double* rhs, int sides, int k,
                   double* solution, double* pivots) {
  const SmallSystem system = {shared_memory(), k, k + sides};
  const int entries = k * (k + 1) / 2;
  for (int entry = threadIdx.x; entry < entries; entry += blockDim.x) {
    const int i = triangle_row(entry);
    system.at(i, entry - i * (i + 1) / 2) = values[index[(int64)blockIdx.x * entries + entry]];
  }
  for (int at = threadIdx.x; at < sides * k; at += blockDim.x) {
    system.at(k + at / k, at % k) = rhs[((int64)(at / k) * gridDim.x + blockIdx.x) * k + at % k];
  }
  const double pivot = system.solve();
  if (threadIdx.x == 0) pivots[blockIdx.x] = pivot;
  for (int at = threadIdx.x; at < sides * k; at += blockDim.x) {
    solution[((int64)(at / k) * gridDim.x + blockIdx.x) * k + at % k] = system.at(k + at / k, at % k);
  }
}

// w'Mw and w'Ma as (2, count, systems), with a block for each system. These give the gradient of a
// conditional: M is the derivative of its covariance by one parameter, packed as in solve_batch.
KERNEL bilinear_forms(const int* index, const double* w, const double* a, int k,
                      const double* matrices, int count, int64 stride, double* out) {
  const int t = threadIdx.x, entries = k * (k + 1) / 2;
  double* shares = shared_memory();
  index += (int64)blockIdx.x * entries;
  w += (int64)blockIdx.x * k;
  a += (int64)blockIdx.x * k;
  for (int p = 0; p < count; ++p) {
    double square = 0, mixed = 0;
    for (int entry = t; entry < entries; entry += blockDim.x) {
      const int i = triangle_row(entry), j = entry - i * (i + 1) / 2;
      const double value = matrices[p * stride + index[entry]] * (i == j ? 0.5 : 1.0);
      square += value * 2 * w[i] * w[j];
      mixed += value * (w[i] * a[j] + w[j] * a[i]);
    }
    shares[t] = square;
    shares[blockDim.x + t] = mixed;
    __syncthreads();
    if (t < 2) {
      double sum = 0;
      for (int at = 0; at < blockDim.x; ++at) sum += shares[t * blockDim.x + at];
      out[((int64)t * count + p) * gridDim.x + blockIdx.x] = sum;
    }
    __syncthreads();
  }
}
