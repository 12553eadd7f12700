// A block E of the preconditioner's root R: where its entries and its columns start, and its shape.
struct RootBlock {
  int64 entries, columns, rows, width;
};

template <typename Real>
__device__ inline void multiply_block(RootBlock block, const Real* entries, const int* columns,
                                      const double* x, int count, double* shares,
                                      double* largest) {
  const int t = threadIdx.x, rows = block.rows, width = block.width;
  double* given = shared_memory();
  double* image = given + width;
  entries += block.entries;
  for (int c = 0; c < count; ++c) {
    for (int j = t; j < width; j += blockDim.x) {
      given[j] = x[(int64)columns[block.columns + j] * count + c];
    }
    __syncthreads();
    for (int i = t; i < rows; i += blockDim.x) {
      double sum = 0;
      for (int j = 0; j < width; ++j) sum += entries[i * width + j] * given[j];
      image[i] = sum;
    }
    __syncthreads();
    for (int j = t; j < width; j += blockDim.x) {
      double sum = 0;
      for (int i = 0; i < rows; ++i) sum += entries[i * width + j] * image[i];
      shares[(block.columns + j) * count + c] = sum;
    }
    if (t == 0) {
      double most = 0;
      for (int i = 0; i < rows; ++i) most = fmax(most, fabs(image[i]));
      largest[(int64)blockIdx.x * count + c] = most;
    }
  }
}

// E'E x[columns] for each block of the root, and the largest entry of E x[columns], for the `count`
// columns of x. The entries are in `singles`, or in `doubles` if that is null.
KERNEL root_shares(const int64* blocks, const float* singles, const double* doubles,
                   const int* columns, const double* x, int count, double* shares,
                   double* largest) {
  const RootBlock block = ((const RootBlock*)blocks)[blockIdx.x];
  if (singles) {
    multiply_block(block, singles, columns, x, count, shares, largest);
  } else {
    multiply_block(block, doubles, columns, x, count, shares, largest);
  }
}

// out[i] is the sum of the rows of `shares` that order[starts[i]:starts[i + 1]] names.
KERNEL sum_shares(const double* shares, const int* order, const int* starts, int64 rows, int count,
                  double* out) {
  const int64 at = grid_thread(), row = at / count;
  if (row >= rows) return;
  double sum = 0;
  for (int j = starts[row]; j < starts[row + 1]; ++j) sum += shares[(int64)order[j] * count + at % count];
  out[at] = sum;
}
