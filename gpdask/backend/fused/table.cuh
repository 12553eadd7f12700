// A function of r from its table of polynomials, given r squared. The leading bits of that float
// are the number of the cell, and the others are the place within it.
__device__ inline double look_up(const double* table, double square) {
  const double least = __longlong_as_double((int64)(1023 - TABLE_OCTAVES) << 52);
  const double most = 0.999 / least;
  square = square > least ? square : least;
  square = square < most ? square : most;
  const int shift = 52 - TABLE_BITS;
  const int64 bits = __double_as_longlong(square);
  const int cell = (int)(bits >> shift) - ((1023 - TABLE_OCTAVES) << TABLE_BITS);
  const int64 rest = (bits & ((1LL << shift) - 1)) << TABLE_BITS;
  const double place = __longlong_as_double(rest | (1023LL << 52)) - 1.5;
  const double* terms = table + cell * (TABLE_DEGREE + 1);
  double value = terms[TABLE_DEGREE];
#pragma unroll
  for (int power = TABLE_DEGREE - 1; power >= 0; --power) value = value * place + terms[power];
  return value;
}
