#include "program.cuh"

// The sums of one span for up to WIDTH columns from `column` on, which stay in registers.
template <int WIDTH>
__device__ inline void sum_span(Program program, const double* targets, const double* points,
                                int d, const double* weights, int columns, int column,
                                const int* span, const int* ranges, double* out) {
  double* near = shared_memory();
  double* given = near + blockDim.x * d;
  const int t = threadIdx.x, width = min(WIDTH, columns - column);
  const bool active = span[0] + t < span[1];
  const double* target = targets + (int64)(span[0] + (active ? t : 0)) * d;
  double sums[WIDTH] = {};
  for (int range = span[2]; range < span[3]; ++range) {
    const int stop = ranges[2 * range + 1];
    for (int start = ranges[2 * range]; start < stop; start += blockDim.x) {
      const int count = min((int)blockDim.x, stop - start);
      for (int at = t; at < count * d; at += blockDim.x) near[at] = points[(int64)start * d + at];
      for (int at = t; at < count * WIDTH; at += blockDim.x) {
        const int64 row = start + at / WIDTH;
        given[at] = at % WIDTH < width ? weights[row * columns + column + at % WIDTH] : 0;
      }
      __syncthreads();
      for (int j = 0; active && j < count; ++j) {
        const double value = covariance(program, target, near + j * d, d);
#pragma unroll
        for (int c = 0; c < WIDTH; ++c) sums[c] += value * given[j * WIDTH + c];
      }
      __syncthreads();
    }
  }
#pragma unroll
  for (int c = 0; c < WIDTH; ++c) {
    if (active && c < width) out[(int64)(span[4] + t) * columns + column + c] = sums[c];
  }
}

// k(targets, points) @ weights over ranges of the points, with a thread for each target and no
// matrix stored. A block's row of `spans` holds the start and stop of its targets, those of its
// `ranges`, and its first row of `out`.
KERNEL near_field(const int* steps, const double* numbers, const double* targets,
                  const double* points, int d, const double* weights, int columns,
                  const int* spans, const int* ranges, double* out) {
  const Program program = {steps, numbers};
  const int* span = spans + 5 * (int64)blockIdx.x;
  if (columns <= 2) {
    sum_span<2>(program, targets, points, d, weights, columns, 0, span, ranges, out);
    return;
  }
  for (int column = 0; column < columns; column += COLUMNS) {
    sum_span<COLUMNS>(program, targets, points, d, weights, columns, column, span, ranges, out);
  }
}
