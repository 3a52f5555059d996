// Calls a gradient many times, so that Python's cost of a call stays out of its time.
#include <cstdint>

using StanliteKernel = int64_t(void* context, double* point, double* weights, double* gradient, double* terms);
using StanliGradient = int(void* model, double* point, double* value, double* gradient);

extern "C" int repeat_stanlite(long calls, StanliteKernel* kernel, void* context, double* point, double* weights,
                               double* gradient, double* terms) {
  int failed = 0;
  while (calls--) failed |= kernel(context, point, weights, gradient, terms);
  return failed;
}

extern "C" int repeat_stanli(long calls, StanliGradient* function, void* model, double* point, double* value,
                             double* gradient) {
  int failed = 0;
  while (calls--) failed |= function(model, point, value, gradient);
  return failed;
}
