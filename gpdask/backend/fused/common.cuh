// The kernels use one-dimensional grids, dynamic shared memory and __syncthreads, and no more of
// CUDA than that. They have no atomics, so each sum has a fixed order.

#ifdef __CUDACC__
__device__ inline double* shared_memory() {
  extern __shared__ double memory[];
  return memory;
}
#endif

#define KERNEL extern "C" __global__ void

typedef long long int64;

__device__ inline double infinite() { return __longlong_as_double(0x7ff0000000000000LL); }

// This thread's number in the whole grid.
__device__ inline int64 grid_thread() { return (int64)blockIdx.x * blockDim.x + threadIdx.x; }
