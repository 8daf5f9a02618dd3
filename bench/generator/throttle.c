/* A client of RFC 7339 and RFC 7415. It holds back INVITEs alone, but counts every request. */
#include "load.h"

#define TOLERANCE_SECONDS 0.01 /* of the rate */
#define LEAST_TOLERANCE 4      /* requests */
#define MOST_OWED 50           /* for the requests that it could not hold back */

static double parameter(Text via, const char *name) {
    const char *found = memmem(via.start, via.length, name, strlen(name));
    return found ? atof(found + strlen(name)) : -1;
}

void take_feedback(Throttle *throttle, Text via) {
    double value = parameter(via, ";oc="), sequence = parameter(via, ";oc-seq=");
    if (value < 0 || sequence <= throttle->sequence) return;
    if (run.now >= throttle->until) throttle->excess = 0;
    throttle->value = value;
    throttle->sequence = sequence;
    throttle->until = run.now + parameter(via, ";oc-validity=") * 1000;
}

static bool by_rate(const Throttle *throttle) { return !strcmp(throttle->algorithm, "rate"); }

void count_request(Throttle *throttle) {
    if (run.now >= throttle->until) return;
    if (by_rate(throttle)) throttle->excess++;
    else if (throttle->excess < MOST_OWED) throttle->excess += throttle->value / 100;
}

bool holds_back(Throttle *throttle) {
    throttle->excess -= by_rate(throttle) * throttle->value * (run.now - throttle->drained) / SECOND;
    throttle->drained = run.now;
    if (throttle->excess < 0) throttle->excess = 0;
    if (run.now >= throttle->until) return false;
    if (by_rate(throttle))
        return throttle->excess > LEAST_TOLERANCE + throttle->value * TOLERANCE_SECONDS;
    if (throttle->excess + throttle->value / 100 < 1) return false;
    throttle->excess += throttle->value / 100 - 1;
    return true;
}
