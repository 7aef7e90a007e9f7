// Runs a CUDA kernel on the CPU. Blocks run one after another. The threads of a block are
// fibers, and each runs until its next barrier, so a missing barrier gives a wrong result.

#include <ucontext.h>

#include <cstddef>
#include <utility>
#include <vector>

#define __global__
#define __shared__ static

struct Index { unsigned x, y; };
static Index threadIdx, blockIdx;

static ucontext_t scheduler;
static std::vector<ucontext_t> fibers;
static unsigned finished;
static void (*call_kernel)(void**);
static void** kernel_arguments;

static void __syncthreads() { swapcontext(&fibers[threadIdx.x], &scheduler); }

static void run_thread() {
    call_kernel(kernel_arguments);
    ++finished;
}

// As in cuLaunchKernel, each argument is passed by a pointer to its value.
template <typename... Types, std::size_t... I>
void unpack(void (*kernel)(Types...), void** arguments, std::index_sequence<I...>) {
    kernel(*static_cast<Types*>(arguments[I])...);
}

// Returns 1 for a wrong number of arguments, and 2 if some threads skipped a barrier.
template <auto kernel, typename... Types>
int run_grid(void (*)(Types...), Index grid, unsigned threads, void** arguments, unsigned count) {
    if (count != sizeof...(Types)) return 1;
    const std::size_t stack_size = 1 << 15;
    std::vector<char> stacks(threads * stack_size);
    fibers.resize(threads);
    kernel_arguments = arguments;
    call_kernel = [](void** all) { unpack(kernel, all, std::index_sequence_for<Types...>()); };
    for (blockIdx.y = 0; blockIdx.y < grid.y; ++blockIdx.y) {
        for (blockIdx.x = 0; blockIdx.x < grid.x; ++blockIdx.x) {
            for (unsigned i = 0; i < threads; ++i) {
                getcontext(&fibers[i]);
                fibers[i].uc_stack.ss_sp = &stacks[i * stack_size];
                fibers[i].uc_stack.ss_size = stack_size;
                fibers[i].uc_link = &scheduler;
                makecontext(&fibers[i], run_thread, 0);
            }
            for (finished = 0; finished == 0;) {
                for (threadIdx.x = 0; threadIdx.x < threads; ++threadIdx.x) {
                    swapcontext(&scheduler, &fibers[threadIdx.x]);
                }
            }
            if (finished != threads) return 2;
        }
    }
    return 0;
}

#define EXPORT_LAUNCHER(kernel)                                                                   \
    extern "C" int launch(unsigned x, unsigned y, unsigned threads, void** all, unsigned count) { \
        return run_grid<kernel>(kernel, Index{x, y}, threads, all, count);                        \
    }
