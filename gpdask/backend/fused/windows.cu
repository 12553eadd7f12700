#include "program.cuh"

// A window is a system too large for shared memory. Its factor lies in global memory by columns, so
// that threads on consecutive rows read together, and is worked on PANEL columns at a time. Its
// `size` is a multiple of that, and blanks, whose member is -1, come first. Each column of the data
// is a further row of the factor, which thus comes out whitened.
struct Window {
  int64 members, size, lower;
  // The last members, whose rows of the inverse are wanted; where those end, and how far apart.
  int64 count, end, stride;
};

// sums -= x[:count]' L[first:first + PANEL, :count]', where the entries of x lie `step` apart.
__device__ inline void subtract_panel(double (&sums)[PANEL], const double* x, int64 step,
                                      const double* lower, int64 rows, int first, int count) {
  lower += first;
#pragma unroll 2
  for (int e = 0; e < count; ++e, x += step, lower += rows) {
    const double entry = *x;
#pragma unroll
    for (int c = 0; c < PANEL; ++c) sums[c] -= entry * lower[c];
  }
}

// Solve in place with a lower triangle of order PANEL, whose diagonal holds the reciprocals.
__device__ inline void solve_corner(double (&sums)[PANEL], const double* corner, int64 rows) {
#pragma unroll
  for (int c = 0; c < PANEL; ++c) {
    sums[c] *= corner[c * rows + c];
#pragma unroll
    for (int later = c + 1; later < PANEL; ++later) sums[later] -= sums[c] * corner[c * rows + later];
  }
}

// Factor such a corner. Returns the least squared pivot, of all and of those from `first` on.
__device__ inline void factor_corner(double* corner, int first, double& least, double& least_last) {
#pragma unroll 1
  for (int c = 0; c < PANEL; ++c) {
    const double pivot = corner[c * PANEL + c] > 0 ? corner[c * PANEL + c] : 0;
    least = fmin(least, pivot);
    if (c >= first) least_last = fmin(least_last, pivot);
    const double scale = corner[c * PANEL + c] = pivot > 0 ? 1 / sqrt(pivot) : 0;
    for (int i = c + 1; i < PANEL; ++i) {
      const double entry = corner[c * PANEL + i] *= scale;
      for (int j = c + 1; j <= i; ++j) corner[j * PANEL + i] -= entry * corner[c * PANEL + j];
    }
  }
}

// Assemble and factor the windows, with a block for each. The factor's diagonal gets its
// reciprocals. A row of `out` gets the least squared pivot, that of the last `count` members, and
// F'C^-1 columns, where F is the last `means` of the `width` `columns`.
KERNEL factor_windows(const int* steps, const double* numbers, const double* points, int d,
                      const double* noise, double jitter, const double* columns, int width,
                      int means, const int64* windows, const int* members, double* factors,
                      double* out) {
  const Window window = ((const Window*)windows)[blockIdx.x];
  const int t = threadIdx.x, n = window.size, rows = n + width;
  double* lower = factors + window.lower;
  double* corner = shared_memory();
  members += window.members;

  for (int j = 0; j < n; ++j) {
    const int64 other = members[j];
    for (int i = j / PANEL * PANEL + t; i < rows; i += blockDim.x) {
      double value = 0;
      if (other < 0) {
        value = i == j ? 1e300 : 0;  // a blank has no weight, and is never the least pivot
      } else if (i >= n) {
        value = columns[other * width + i - n];
      } else if (i >= j) {
        value = covariance({steps, numbers}, points + (int64)members[i] * d, points + other * d, d);
        if (i == j) value += noise[other] + jitter;
      }
      lower[(int64)j * rows + i] = value;
    }
  }
  __syncthreads();

  double least = infinite(), least_last = infinite();
  for (int j = 0; j < n; j += PANEL) {
    double* panel = lower + (int64)j * rows;
    // The first turn has the corner's rows, and all later ones wait for its factor.
    for (int i = j + t, first = 1; first || i < rows; i += blockDim.x, first = 0) {
      double sums[PANEL];
#pragma unroll
      for (int c = 0; c < PANEL; ++c) sums[c] = i < rows ? panel[(int64)c * rows + i] : 0;
      if (i < rows) subtract_panel(sums, lower + i, rows, lower, rows, j, j);
      if (first) {
#pragma unroll
        for (int c = 0; c < PANEL; ++c) {
          if (t < PANEL) corner[c * PANEL + t] = sums[c];
        }
        __syncthreads();
        if (t == 0) factor_corner(corner, n - window.count - j, least, least_last);
        __syncthreads();
      }
      if (i >= rows) continue;
      solve_corner(sums, corner, PANEL);
#pragma unroll
      for (int c = 0; c < PANEL; ++c) {
        panel[(int64)c * rows + i] = i < j + PANEL ? corner[c * PANEL + t] : sums[c];
      }
    }
    __syncthreads();
  }

  out += (int64)blockIdx.x * (2 + means * width);
  if (t == 0) out[0] = least, out[1] = least_last;
  for (int at = t; at < means * width; at += blockDim.x) {
    const int left = rows - means + at / width, right = n + at % width;
    double sum = 0;
    for (int64 e = 0; e < n; ++e) sum += lower[e * rows + left] * lower[e * rows + right];
    out[2 + at] = sum;
  }
}

// c'C^-1 c and c'C^-1 columns as a row of `out`, with a thread for each target. c is its mean
// covariance, over so many `supports`, with its window. A block's row of `tiles` holds that
// window, the start and stop of its targets, and its place in the `scratch`.
KERNEL krige_windows(const int* steps, const double* numbers, const double* points, int d,
                     int width, const int64* windows, const int* members, const double* factors,
                     const int64* tiles, const double* targets, int supports, double* scratch,
                     double* out) {
  const int64* tile = tiles + 4 * (int64)blockIdx.x;
  const int64 target = tile[1] + threadIdx.x, step = tile[2] - tile[1];
  if (target >= tile[2]) return;
  const Window window = ((const Window*)windows)[tile[0]];
  const int n = window.size, rows = n + width;
  const double* lower = factors + window.lower;
  double* whitened = scratch + tile[3] + threadIdx.x;
  members += window.members;
  targets += target * supports * d;

  for (int j = 0; j < n; ++j) {
    const double* point = points + (int64)max(members[j], 0) * d;
    whitened[j * step] = members[j] < 0 ? 0 : averaged({steps, numbers}, point, targets, supports, d);
  }
  double square = 0;
  for (int j = 0; j < n; j += PANEL) {
    double sums[PANEL];
#pragma unroll
    for (int c = 0; c < PANEL; ++c) sums[c] = whitened[(j + c) * step];
    subtract_panel(sums, whitened, step, lower, rows, j, j);
    solve_corner(sums, lower + (int64)j * rows + j, rows);
#pragma unroll
    for (int c = 0; c < PANEL; ++c) {
      whitened[(j + c) * step] = sums[c];
      square += sums[c] * sums[c];
    }
  }
  out += target * (1 + width);
  out[0] = square;
  for (int column = 0; column < width; ++column) {
    double sum = 0;
    for (int64 e = 0; e < n; ++e) sum += whitened[e * step] * lower[e * rows + n + column];
    out[1 + column] = sum;
  }
}

// The last rows of each inverse factor times `scale`, which are Vecchia's conditionals for a block
// of the preconditioner. A block has a window with no data columns, and a thread one of its rows.
KERNEL inverse_rows(const int64* windows, const int* members, const double* factors, double scale,
                    double* out) {
  const Window window = ((const Window*)windows)[blockIdx.x];
  const int n = window.size;
  const double* lower = factors + window.lower;
  members += window.members;
  for (int back = threadIdx.x; back < window.count; back += blockDim.x) {
    const int64 origin = window.end - back * window.stride - n;
    const int row = n - 1 - back;
    for (int j = n - 1; j >= 0 && members[j] >= 0; --j) {
      if (j > row) continue;  // so that all threads read the same column
      const double* column = lower + (int64)j * n;
      double sum = j == row ? scale : 0;
      for (int i = j + 1; i <= row; ++i) sum -= column[i] * out[origin + i];
      out[origin + j] = sum * column[j];
    }
  }
}
