#include "program.cuh"
#include "small_system.cuh"

// Krige each target from its k `members`, where -1 stands for none, with a block for each target.
//
// C is the covariance among them, with `noise` and `jitter` on its diagonal. c holds their
// covariances, under the second program, with the target as each of its `variables`, which are
// means over so many `supports`. F is the last `means` of the `width` `columns`. A row of `out`
// gets the least squared pivot, then c'C^-1 c for each variable, and then [c, F]'C^-1 columns.
KERNEL krige_neighbourhoods(const int* steps, const double* numbers, const int* target_steps,
                            const double* target_numbers, const double* points, int d,
                            const double* noise, double jitter, const double* columns, int width,
                            int means, const int* members, int k, const double* targets,
                            int variables, int supports, double* out) {
  const int t = threadIdx.x, sides = variables + means;
  const SmallSystem system = {shared_memory(), k, k + sides};
  double* near = system.end();
  double* cross = near + k * d;
  int* rows = (int*)(cross + variables * k);
  targets += (int64)blockIdx.x * variables * supports * d;

  for (int i = t; i < k; i += blockDim.x) {
    const int64 row = rows[i] = members[(int64)blockIdx.x * k + i];
    for (int axis = 0; axis < d; ++axis) near[i * d + axis] = row < 0 ? 0 : points[row * d + axis];
    for (int v = 0; v < variables; ++v) {
      const double* support = targets + v * supports * d;
      system.at(k + v, i) = cross[v * k + i] =
          row < 0 ? 0 : averaged({target_steps, target_numbers}, near + i * d, support, supports, d);
    }
    for (int m = 0; m < means; ++m) {
      system.at(k + variables + m, i) = row < 0 ? 0 : columns[(row + 1) * width - means + m];
    }
  }
  __syncthreads();
  for (int entry = t; entry < k * (k + 1) / 2; entry += blockDim.x) {
    const int i = triangle_row(entry), j = entry - i * (i + 1) / 2;
    double value = i == j ? 1e300 : 0;  // a blank has no weight, and is never the least pivot
    if (rows[i] >= 0 && rows[j] >= 0) {
      value = covariance({steps, numbers}, near + i * d, near + j * d, d);
      if (i == j) value += noise[rows[i]] + jitter;
    }
    system.at(i, j) = value;
  }
  const double pivot = system.solve();

  out += (int64)blockIdx.x * (1 + variables + sides * width);
  if (t == 0) out[0] = pivot;
  for (int at = t; at < variables + sides * width; at += blockDim.x) {
    const int side = (at - variables) / width, column = (at - variables) % width;
    double sum = 0;
    for (int i = 0; i < k; ++i) {
      if (at < variables) {
        sum += system.at(k + at, i) * cross[at * k + i];
      } else if (rows[i] >= 0) {
        sum += system.at(k + side, i) * columns[(int64)rows[i] * width + column];
      }
    }
    out[1 + at] = sum;
  }
}
