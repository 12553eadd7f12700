// As much of CUDA as the kernels use, on the CPU, with a thread for each CUDA thread.
//
// By default those are fibers, which take turns at each barrier: that is quick enough for whole
// pipelines. With -DSANITIZED they are the system's threads, in a program that runs one launch from
// a file, so that the sanitizers see every race and every array's exact bounds.
#include <setjmp.h>
#include <ucontext.h>

#include <barrier>
#include <bit>
#include <cmath>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <memory>
#include <string>
#include <thread>
#include <utility>
#include <vector>

#define __global__
#define __device__
#define __syncthreads() emulator::barrier(__LINE__)
#ifdef SANITIZED
#define PER_THREAD static thread_local
#else
#define PER_THREAD static
#endif

PER_THREAD struct { unsigned x; } threadIdx, blockIdx, blockDim, gridDim;

template <class T> T min(T a, T b) { return a < b ? a : b; }
template <class T> T max(T a, T b) { return a > b ? a : b; }
inline long long __double_as_longlong(double x) { return std::bit_cast<long long>(x); }
inline double __longlong_as_double(long long x) { return std::bit_cast<double>(x); }

namespace emulator {

PER_THREAD double* shared;

// The parameters of a kernel as text, and a call with a pointer to each argument.
struct Kernel {
  std::string name, types;
  void (*call)(void**);
};

template <class T> std::string type_name() {
  using Value = std::remove_cv_t<std::remove_pointer_t<T>>;
  const std::string kind = std::is_floating_point_v<Value> ? "float" : "int";
  return kind + std::to_string(8 * sizeof(Value)) + (std::is_pointer_v<T> ? "* " : " ");
}

template <auto function, class... Types> Kernel describe(const char* name, void (*)(Types...)) {
  return {name, (type_name<Types>() + ...), [](void** arguments) {
            [&]<size_t... at>(std::index_sequence<at...>) {
              function(*(Types*)arguments[at]...);
            }(std::index_sequence_for<Types...>());
          }};
}

static std::vector<Kernel> kernels;
#define EXPORT(function)                                 \
  static auto& exported_##function = emulator::kernels.emplace_back( \
      emulator::describe<function>(#function, function));

static const Kernel& find(const std::string& name) {
  for (const Kernel& kernel : kernels) {
    if (kernel.name == name) return kernel;
  }
  abort();
}

#ifndef SANITIZED

struct Fiber {
  jmp_buf context;
  std::unique_ptr<char[]> stack;
  int line;  // of the barrier at which it waits, or 0 at the kernel's end
};

static Fiber fibers[1024];
static jmp_buf scheduler;
static void (*running)(void**);
static void** given;

[[gnu::noinline]] static void barrier(int line) {
  fibers[threadIdx.x].line = line;
  if (!_setjmp(fibers[threadIdx.x].context)) _longjmp(scheduler, 1);
}

[[gnu::noinline]] static void resume(unsigned thread) {
  Fiber& fiber = fibers[threadIdx.x = thread];
  if (_setjmp(scheduler)) return;
  if (fiber.stack) _longjmp(fiber.context, 1);
  ucontext_t start;  // only this first switch needs a system call
  getcontext(&start);
  fiber.stack.reset(new char[start.uc_stack.ss_size = 1 << 16]);
  start.uc_stack.ss_sp = fiber.stack.get();
  makecontext(&start, [] { for (;; barrier(0)) running(given); }, 0);
  setcontext(&start);
}

extern "C" const char* parameter_types(const char* name) { return find(name).types.c_str(); }

// Returns 1 if the threads of a block part ways at a barrier, and 2 if they overrun shared memory.
extern "C" int launch(const char* name, unsigned blocks, unsigned threads, size_t bytes,
                      void** arguments) {
  running = find(name).call, given = arguments, gridDim.x = blocks, blockDim.x = threads;
  std::vector<char> memory(bytes + 4096, -1);
  shared = (double*)memory.data();
  for (blockIdx.x = 0; blockIdx.x < blocks; ++blockIdx.x) {
    memset(shared, -1, bytes);  // a float that was never written is NaN
    // The order changes from block to block, so that no kernel can rely on one.
    do {
      for (unsigned t = 0; t < threads; ++t) resume(blockIdx.x % 2 ? threads - 1 - t : t);
      for (unsigned t = 1; t < threads; ++t) {
        if (fibers[t].line == fibers[0].line) continue;
        for (Fiber& fiber : fibers) fiber.stack.reset();
        return 1;
      }
    } while (fibers[0].line);
  }
  for (size_t at = bytes; at < memory.size(); ++at) {
    if (memory[at] != char(-1)) return 2;
  }
  return 0;
}

#else

static thread_local std::barrier<>* block_barrier;

static void barrier(int) { block_barrier->arrive_and_wait(); }

// Several blocks run at once with nothing between them, so that races among those show too.
static void launch(const Kernel& kernel, unsigned blocks, unsigned threads, size_t bytes,
                   void** arguments) {
  const unsigned slots = min(blocks, 3u);
  std::vector<std::unique_ptr<std::barrier<>>> barriers;
  std::vector<std::unique_ptr<char[]>> memories;
  std::vector<std::jthread> pool;
  for (unsigned slot = 0; slot < slots; ++slot) {
    auto* meeting = barriers.emplace_back(new std::barrier<>(threads)).get();
    char* memory = memories.emplace_back(new char[bytes]).get();
    for (unsigned t = 0; t < threads; ++t) {
      pool.emplace_back([=, &kernel] {
        threadIdx.x = t, blockDim.x = threads, gridDim.x = blocks;
        shared = (double*)memory, block_barrier = meeting;
        for (blockIdx.x = slot; blockIdx.x < blocks; blockIdx.x += slots) {
          kernel.call(arguments);
          barrier(0);
        }
      });
    }
  }
}

// The file holds each argument after its size in bytes, which is -1 for a null pointer. It is
// overwritten with what the kernel leaves.
static int replay(char** words) {
  const Kernel& kernel = find(words[1]);
  FILE* file = fopen(words[5], "r+b");
  std::vector<long long> sizes;
  std::vector<char*> buffers;
  for (long long size; fread(&size, sizeof size, 1, file);) {
    buffers.push_back(size < 0 ? nullptr : (char*)malloc(size));
    sizes.push_back(size);
    if (size > 0 && !fread(buffers.back(), size, 1, file)) return 1;
  }
  std::vector<void*> arguments;
  for (size_t end = 0, at = 0; at < buffers.size(); ++at) {
    end = kernel.types.find(' ', end + 1);
    arguments.push_back(kernel.types[end - 1] == '*' ? (void*)&buffers[at] : buffers[at]);
  }
  launch(kernel, atoi(words[2]), atoi(words[3]), atoi(words[4]), arguments.data());
  rewind(file);
  for (size_t at = 0; at < buffers.size(); ++at) {
    fwrite(&sizes[at], sizeof sizes[at], 1, file);
    if (sizes[at] > 0) fwrite(buffers[at], sizes[at], 1, file);
    free(buffers[at]);
  }
  return fclose(file);
}

#endif
}  // namespace emulator

inline double* shared_memory() { return emulator::shared; }

#ifdef SANITIZED
int main(int, char** words) { return emulator::replay(words); }
#endif
