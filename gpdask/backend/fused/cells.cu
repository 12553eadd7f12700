// Pool weighted means into cells, with a block for each cell. Its inputs are those that `order`
// names between two `starts`. `given` and `out` have a column for each, with `count` rows: the
// weight, the scatter in the first `dimensions` means, and the means.
KERNEL pool_cells(const double* given, int64 inputs, int count, int dimensions, const int64* order,
                  const int64* starts, double* out) {
  const int t = threadIdx.x;
  const int64 start = starts[blockIdx.x], stop = starts[blockIdx.x + 1], first = order[start];
  double* shares = shared_memory();
  double* totals = shares + blockDim.x;
  // The weight comes first and the scatter last, since each row needs those before it.
  for (int turn = 0; turn < count; ++turn) {
    const int row = turn == 0 ? 0 : turn == count - 1 ? 1 : turn + 1;
    double sum = 0;
    for (int64 at = start + t; at < stop; at += blockDim.x) {
      const double* input = given + order[at];
      if (row > 1) {  // about the first, so that equal places have no scatter at all
        sum += input[0] * (input[row * inputs] - given[row * inputs + first]);
        continue;
      }
      sum += input[row * inputs];
      for (int axis = 2; row == 1 && axis < 2 + dimensions; ++axis) {
        const double lag = input[axis * inputs] - totals[axis];
        sum += input[0] * lag * lag;
      }
    }
    shares[t] = sum;
    __syncthreads();
    if (t == 0) {
      for (int other = 1; other < blockDim.x; ++other) sum += shares[other];
      totals[row] = row > 1 ? given[row * inputs + first] + sum / totals[0] : sum;
      out[(int64)row * gridDim.x + blockIdx.x] = totals[row];
    }
    __syncthreads();
  }
}
