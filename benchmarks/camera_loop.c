/* The hardware's limit for the camera kernel: its sum as one loop that the compiler vectorises. */
#include <math.h>

static float look(const float *restrict x, const float *restrict y, const float *restrict weight, int particles,
                  const float *pose, float reach, float edge, float decay) {
  const float east = cosf(pose[2]), north = sinf(pose[2]), scale = -0.5f * decay;
  float total = 0;
  for (int i = 0; i < particles; i++) {
    float dx = x[i] - pose[0], dy = y[i] - pose[1];
    float far = dx * dx + dy * dy, forward = east * dx + north * dy, t = scale * far;
    /* Six terms of exp(t), squared. That is enough while reach * decay is below 2. */
    float half = ((((t / 120 + 1.f / 24) * t + 1.f / 6) * t + 0.5f) * t + 1) * t + 1;
    int visible = (far <= reach) & (forward * fabsf(forward) >= edge * far);
    total += visible * weight[i] * half * half;
  }
  return total;
}

/* x, y and weight are [belief, particle]; poses are [belief, candidate, 3]; out is [belief, candidate]. */
void sightings(const float *x, const float *y, const float *weight, const float *poses, float *out, int beliefs,
               int candidates, int particles, float alpha, float reach, float edge, float decay) {
  for (int at = 0; at < beliefs * candidates; at++) {
    int first = at / candidates * particles;
    out[at] = alpha * look(x + first, y + first, weight + first, particles, poses + 3 * at, reach, edge, decay);
  }
}
