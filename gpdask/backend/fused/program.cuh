#include "table.cuh"

// A covariance function as a sum of products of factors. program.py lays out both arrays.
struct Program {
  const int* steps;
  const double* numbers;
};

enum Kind { TABLE, NUGGET, MATRIX };

__device__ inline double feature(const double* weights, const double* point, int d) {
  double sum = 0;
#pragma unroll 1
  for (int axis = 0; axis < d; ++axis) sum += weights[axis] * point[axis];
  return sum;
}

// The covariance of two embedded points with d coordinates.
__device__ inline double covariance(Program program, const double* a, const double* b, int d) {
  double total = program.numbers[0], product = 1;
  const int* step = program.steps + 1;
#pragma unroll 1
  for (int left = program.steps[0]; left; --left, step += 6) {
    const int kind = step[0], features = step[1], order = step[4];
    const double* weights = program.numbers + step[2];
    const double* given = program.numbers + step[3];
    if (kind == TABLE) {
      double square = 0;
#pragma unroll 1
      for (int f = 0; f < features; ++f, weights += d + 2) {
        double lag = 0;  // differences come first, which keeps the digits of UTM coordinates
#pragma unroll 1
        for (int axis = 0; axis < d; ++axis) lag += weights[axis] * (a[axis] - b[axis]);
        square += lag * lag;
      }
      product *= look_up(given, square);
    } else if (kind == NUGGET) {
      bool same = true;
#pragma unroll 1
      for (int f = 0; f < features; ++f, weights += d + 2) {
        const double x = feature(weights, a, d), y = feature(weights, b, d);
        same &= fabs(x - y) <= weights[d] * fabs(x) + weights[d + 1];
      }
      product *= same ? given[0] : 0.0;
    } else {
      product *= given[(int)feature(weights, a, d) * order + (int)feature(weights, b, d)];
    }
    if (step[5]) {
      total += product;
      product = 1;
    }
  }
  return total;
}

// The mean covariance of a point with the `count` points of a support, which follow each other.
__device__ inline double averaged(
    Program program, const double* point, const double* support, int count, int d) {
  double sum = 0;
#pragma unroll 1
  for (int at = 0; at < count; ++at) sum += covariance(program, point, support + at * d, d);
  return count == 1 ? sum : sum / count;
}
