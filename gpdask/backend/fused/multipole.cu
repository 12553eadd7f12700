// Each axis's Chebyshev polynomials at this thread's point, as (axes, order, threads).
__device__ inline void fill_polynomials(double* table, const double* unit, int64 at, int64 stride,
                                        int d, int order) {
  table += threadIdx.x;
  for (int axis = 0; axis < d; ++axis) {
    const double x = unit[axis * stride + at];
    double before = x, value = 1;
    for (int degree = 0; degree < order; ++degree, table += blockDim.x + 1) {
      *table = value;
      const double next = 2 * x * value - before;
      before = value, value = next;
    }
  }
}

// Polynomial k of `size`, whose (axes, size) `degrees` are given, at a point of such a table.
__device__ inline double polynomial(const double* table, int point, const int* degrees, int k,
                                    int size, int d, int order) {
  double value = 1;
  for (int axis = 0; axis < d; ++axis) {
    value *= table[(axis * order + degrees[axis * size + k]) * (blockDim.x + 1) + point];
  }
  return value;
}

// Add each polynomial's weighted sum over the points of a cube to its (columns, size) moments, with
// a block for each of the `cubes`. Its points are a run of `points` between two `starts`, in which
// -1 stands for none, and `unit` has their (axes, stride) coordinates in the cube.
KERNEL add_moments(const int* cubes, const int* starts, const int* points, const double* unit,
                   int64 stride, int d, const int* degrees, int size, int order,
                   const double* weights, int columns, double* out) {
  double* table = shared_memory();
  const int stop = starts[blockIdx.x + 1];
  out += (int64)cubes[blockIdx.x] * columns * size;
  for (int start = starts[blockIdx.x]; start < stop; start += blockDim.x) {
    const int count = min((int)blockDim.x, stop - start);
    if (threadIdx.x < count) fill_polynomials(table, unit, start + threadIdx.x, stride, d, order);
    __syncthreads();
    for (int at = threadIdx.x; at < columns * size; at += blockDim.x) {
      double sum = 0;
      for (int j = 0; j < count && points[start + j] >= 0; ++j) {
        const double weight = weights[(int64)points[start + j] * columns + at / size];
        sum += weight * polynomial(table, j, degrees, at % size, size, d, order);
      }
      out[at] += sum;
    }
    __syncthreads();
  }
}

// The transpose: add each cube's series at its points, with a thread for each point.
KERNEL add_values(const int* cubes, const int* starts, const int* points, const double* unit,
                  int64 stride, int d, const int* degrees, int size, int order,
                  const double* series, int columns, double* out) {
  double* table = shared_memory();
  series += (int64)cubes[blockIdx.x] * columns * size;
  for (int at = starts[blockIdx.x] + threadIdx.x; at < starts[blockIdx.x + 1]; at += blockDim.x) {
    if (points[at] < 0) continue;
    fill_polynomials(table, unit, at, stride, d, order);
    for (int column = 0; column < columns; ++column) {
      double sum = 0;
      for (int k = 0; k < size; ++k) {
        sum += series[column * size + k] * polynomial(table, threadIdx.x, degrees, k, size, d, order);
      }
      out[(int64)points[at] * columns + column] += sum;
    }
  }
}

// A matrix of `depth` rows and `width` columns. If it has a `rank`, it is a product of two.
struct Translation {
  int64 start, depth, rank, width;
};

// sums[r] += column of a row-major matrix, times the vector that starts at vectors[offsets[r]].
__device__ inline void add_column(double (&sums)[GROUP], const double* vectors,
                                  const int64 (&offsets)[GROUP], const double* column, int depth,
                                  int width) {
#pragma unroll 2
  for (int i = 0; i < depth; ++i) {
    const double entry = column[i * width];
#pragma unroll
    for (int r = 0; r < GROUP; ++r) {
      if (offsets[r] >= 0) sums[r] += entry * vectors[offsets[r] + i];
    }
  }
}

// All the translations of one level: out[cubes[i]] += source[table[i, s]] @ matrix s, summed over
// the s whose entry is not -1. Both arrays are (cubes, columns, coefficients). A block takes GROUP
// of their vectors, which share each read of a matrix, and a thread takes one coefficient.
KERNEL add_translations(const double* source, int source_size, int columns, const int* cubes,
                        const int* table, int count, const int64* translations, int kinds,
                        const double* matrices, int size, double* out) {
  const int across = (size + blockDim.x - 1) / blockDim.x;
  const int j = blockIdx.x % across * blockDim.x + threadIdx.x, top = blockIdx.x / across * GROUP;
  double* between = shared_memory();
  double sums[GROUP] = {};
  for (int s = 0; s < kinds; ++s) {
    const Translation move = ((const Translation*)translations)[s];
    int64 offsets[GROUP];
    bool any = false;
#pragma unroll
    for (int r = 0; r < GROUP; ++r) {
      const int64 cube = (top + r) / columns, row = cube < count ? table[cube * kinds + s] : -1;
      offsets[r] = row < 0 ? -1 : (row * columns + (top + r) % columns) * source_size;
      any |= row >= 0;
    }
    if (!any) continue;
    const double* matrix = matrices + move.start;
    if (!move.rank) {
      if (j < move.width) add_column(sums, source, offsets, matrix + j, move.depth, move.width);
      continue;
    }
    for (int i = threadIdx.x; i < move.rank; i += blockDim.x) {
      double thin[GROUP] = {};
      add_column(thin, source, offsets, matrix + i, move.depth, move.rank);
#pragma unroll
      for (int r = 0; r < GROUP; ++r) between[r * move.rank + i] = thin[r];
    }
    __syncthreads();
#pragma unroll
    for (int r = 0; r < GROUP; ++r) offsets[r] = r * move.rank;
    matrix += move.depth * move.rank;
    if (j < move.width) add_column(sums, between, offsets, matrix + j, move.rank, move.width);
    __syncthreads();
  }
#pragma unroll
  for (int r = 0; r < GROUP; ++r) {
    const int cube = (top + r) / columns;
    if (cube < count && j < size) {
      out[((int64)cubes[cube] * columns + (top + r) % columns) * size + j] += sums[r];
    }
  }
}
