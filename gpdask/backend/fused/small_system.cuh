// A symmetric system of order k in shared memory, which one block solves. Its lower triangle is
// packed by columns, so that threads on consecutive rows use different banks. Each right-hand side
// is a further row, which the factorisation solves for as it goes.
struct SmallSystem {
  double* entries;
  int k, rows;

  __device__ double& at(int i, int j) const { return entries[j * rows - j * (j + 1) / 2 + i]; }

  // The reciprocals of the factor's diagonal. The entries there stay as they were given.
  __device__ double* scales() const { return entries + k * rows - k * (k - 1) / 2; }

  __device__ double* end() const { return scales() + k; }

  // Overwrite the right-hand sides with the solutions. Returns the least squared pivot; where that
  // is not positive, they mean nothing.
  __device__ double solve() const {
    double least = infinite();
    __syncthreads();
    for (int j = 0; j < k; ++j) {
      // Each thread works out the pivot itself, which saves a barrier.
      for (int i = j + 1 + threadIdx.x, first = 1; first || i < rows; i += blockDim.x, first = 0) {
        const int row = min(i, rows - 1);
        double pivot = at(j, j), sum = i < rows ? at(i, j) : 0;
        const double* column = entries;
        for (int e = 0; e < j; column += rows - ++e) {
          pivot -= column[j] * column[j];
          sum -= column[row] * column[j];
        }
        least = pivot >= least ? least : pivot > 0 ? pivot : 0;
        const double scale = pivot > 0 ? 1 / sqrt(pivot) : 0;
        if (i < rows) at(i, j) = sum * scale;
        if (i == j + 1) scales()[j] = scale;
      }
      __syncthreads();
    }
    for (int j = k - 1; j > 0; --j) {
      for (int i = threadIdx.x; i < j; i += blockDim.x) {
        const double factor = at(j, i) * scales()[j];
        for (int side = k; side < rows; ++side) at(side, i) -= factor * at(side, j);
      }
      __syncthreads();
    }
    for (int i = threadIdx.x; i < k; i += blockDim.x) {
      for (int side = k; side < rows; ++side) at(side, i) *= scales()[i];
    }
    __syncthreads();
    return least;
  }
};

// The row of an entry in a lower triangle that is packed by rows.
__device__ inline int triangle_row(int entry) { return (int)((sqrtf(8 * entry + 1.5f) - 1) / 2); }
