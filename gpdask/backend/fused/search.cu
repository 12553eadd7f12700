// The points lie in buckets of BUCKET along a Morton curve, and each BUCKET boxes of a level have one
// on the next. A search has BUCKET threads, so it tests all that a box holds at once.

// Each point's place on a Morton curve through the cube around the box from `low` to `high`.
KERNEL curve_keys(const double* points, int n, int d, const double* low, const double* high,
                  int64* keys) {
  const int64 i = grid_thread();
  if (i >= n) return;
  const int depth = min(62 / d, 31);
  double side = 1e-300;
  for (int axis = 0; axis < d; ++axis) side = fmax(side, high[axis] - low[axis]);
  int64 key = 0;
  for (int axis = 0; axis < d; ++axis) {
    const int64 cell = (points[i * d + axis] - low[axis]) / side * ((1LL << depth) - 1);
    for (int bit = 0; bit < depth; ++bit) key |= (cell >> bit & 1) << (bit * d + axis);
  }
  keys[i] = key;
}

// The boxes from `first` on, each as its lowest and its highest corner, with a thread for each
// coordinate. They bound runs of the `count` boxes before them, or of the points if `first` is 0.
KERNEL bound_buckets(const double* points, const int* order, int count, int d, int first,
                     double* boxes) {
  const int64 box = grid_thread() / d, axis = grid_thread() % d;
  if (box * BUCKET >= count) return;
  double low = infinite(), high = -infinite();
  for (int64 at = box * BUCKET; at < box * BUCKET + BUCKET && at < count; ++at) {
    const double* child = first ? boxes + (first - count + at) * 2 * d : points + (int64)order[at] * d;
    low = fmin(low, child[axis]);
    high = fmax(high, child[first ? d + axis : axis]);
  }
  boxes[(first + box) * 2 * d + axis] = low;
  boxes[(first + box) * 2 * d + d + axis] = high;
}

// The nearest points so far, ascending by squared distance and then by row.
struct Ranking {
  double* squares;
  int* rows;
};

__device__ inline bool precedes(double square, int row, double other_square, int other_row) {
  return square < other_square || (square == other_square && row < other_row);
}

// How many of the first `count` entries precede this one.
__device__ inline int rank_among(Ranking list, int count, double square, int row) {
  int rank = 0;
  for (int j = 0; j < count; ++j) rank += precedes(list.squares[j], list.rows[j], square, row);
  return rank;
}

// Sort the children of a box by their distance from the place.
__device__ inline void open_box(const double* boxes, const int* starts, int level, int box,
                                const double* place, int d, Ranking offers, Ranking children) {
  const int t = threadIdx.x, child = starts[level] + box * BUCKET + t;
  double square = infinite();
  if (child < starts[level + 1]) {
    const double* low = boxes + (int64)child * 2 * d;
    square = 0;
    for (int axis = 0; axis < d; ++axis) {
      const double gap = fmax(fmax(low[axis] - place[axis], place[axis] - low[d + axis]), 0.0);
      square += gap * gap;
    }
  }
  offers.squares[t] = square;
  offers.rows[t] = t;
  __syncthreads();
  const int at = level * BUCKET + rank_among(offers, BUCKET, square, t);
  children.squares[at] = square;
  children.rows[at] = t;
  __syncthreads();
}

// Merge each thread's point, unless it is infinitely far, with `best` into `next`. Returns the
// new count.
__device__ inline int merge(double square, int row, Ranking offers, Ranking best, int count,
                            Ranking next, int room) {
  offers.squares[threadIdx.x] = square;
  offers.rows[threadIdx.x] = row;
  __syncthreads();
  for (int i = (int)threadIdx.x - BUCKET; i < count; i += BUCKET) {
    if (i >= 0) square = best.squares[i], row = best.rows[i];
    if (square == infinite()) continue;
    int at = rank_among(offers, BUCKET, square, row);
    at += i >= 0 ? i : rank_among(best, count, square, row);
    if (at < room) next.squares[at] = square, next.rows[at] = row;
  }
  count += rank_among(offers, BUCKET, infinite(), -1);
  __syncthreads();
  return min(count, room);
}

// The k nearest points of each place, with a block for each. `order` lists the points by bucket,
// and `starts` has the first box of each of the `levels`. If `ranked`, the lowest rows win a tie
// for last. `distances` may be null. A row of `summary` tells whether that tie was settled, the
// first and the last distance, and the weighted centroid of the neighbours less the place.
KERNEL nearest(const double* points, const int* order, int n, int d, const double* boxes,
               const int* starts, int levels, const double* places, int k, int ranked,
               int* members, double* distances, double* summary) {
  const int t = threadIdx.x, room = k + SPARE, size = 2 * room + (1 + levels) * BUCKET;
  double* squares = shared_memory();
  int* rows = (int*)(squares + size);
  Ranking best = {squares, rows}, next = {squares + room, rows + room};
  const Ranking offers = {squares + 2 * room, rows + 2 * room};
  const Ranking children = {offers.squares + BUCKET, offers.rows + BUCKET};
  const double* place = places + (int64)blockIdx.x * d;

  int level = levels - 1, box = 0, count = 0;
  int64 visited = 0;  // a byte for each level from this one up, so that no array is indexed
  double bound = 1e308;
  open_box(boxes, starts, level, box, place, d, offers, children);
  while (level < levels) {
    const int at = level * BUCKET + (int)(visited & 255);
    if ((visited & 255) == BUCKET || !(children.squares[at] <= bound)) {
      ++level, box /= BUCKET, visited >>= 8;
      continue;
    }
    const int child = box * BUCKET + children.rows[at];
    ++visited;
    if (level) {
      --level, box = child, visited <<= 8;
      open_box(boxes, starts, level, box, place, d, offers, children);
      continue;
    }
    const int row = order[min(child * BUCKET + t, n - 1)];
    double square = 0;
    for (int axis = 0; axis < d; ++axis) {
      const double lag = points[(int64)row * d + axis] - place[axis];
      square += lag * lag;
    }
    if (child * BUCKET + t >= n || !(square <= bound)) square = infinite();
    count = merge(square, row, offers, best, count, next, room);
    const Ranking spent = best;
    best = next, next = spent;
    if (count >= k) bound = best.squares[k - 1] * (1 + 4 * TIE);
  }

  const double last = best.squares[k - 1], slack = 2 * TIE * last;
  int first = k, end = k;
  while (end < count && best.squares[end] - last <= slack) ++end;
  while (ranked && end > k && first && last - best.squares[first - 1] <= slack) --first;
  for (int i = t; i < end; i += BUCKET) {
    int at = i;
    if (ranked && i >= first) {
      at = first;
      for (int j = first; j < end; ++j) at += best.rows[j] < best.rows[i];
    }
    if (at < k) members[(int64)blockIdx.x * k + at] = next.rows[at] = best.rows[i];
    if (distances && i < k) distances[(int64)blockIdx.x * k + i] = sqrt(best.squares[i]);
  }
  __syncthreads();
  double* out = summary + (int64)blockIdx.x * (3 + d);
  if (t == 0) {
    out[0] = end == k || (ranked && end < room);
    out[1] = sqrt(best.squares[0]);
    out[2] = sqrt(last);
  }
  for (int axis = t; axis < d; axis += BUCKET) {
    const double scale = 1 / fmax(last, 1e-300);
    double sum = 0, total = 0;
    for (int j = 0; j < k; ++j) {
      const double weight = 1 - best.squares[j] * scale + 1e-12;
      sum += weight * (points[(int64)next.rows[j] * d + axis] - place[axis]);
      total += weight;
    }
    out[3 + axis] = sum / total;
  }
}
