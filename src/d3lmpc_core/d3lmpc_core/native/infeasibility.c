/* Relaxes limits that are shown to contradict each other, by Farkas' lemma.
 *
 * Take any weights d on the rows. A plan that meets the limits lowers d'w by at least the `gain`,
 * so it lies at least gain / |N'd| away from the present v. The limits count as contradictory where
 * that is beyond the `radius`. While they are, the multipliers grow along such a d. */
#include "iteration.h"

static double radius_around(const Iteration *self, Size m) {
    double recorded = largest_in(&self->rule->partners, m, self->heard_data_scale);
    return self->tuning.radius * larger(recorded, self->rule->scale[m]);
}

/* A row with no hard bound on the side of its weight may move as far as the radius lets it. */
static double gain_of(const Iteration *self, Size m, const double *d, const double *w,
                      double radius) {
    const LocalQp *qp = &self->members[m].qp;
    double gain = 0.0;
    for (Size r = 0, i = self->rows.starts[m]; r < qp->size; r++, i++) {
        if (d[r] == 0) continue;
        double least = -fabs(d[r]) * self->reach[i] * radius;
        bool hard = self->penalty[i] == INFINITY;
        gain += hard ? larger(d[r] * (w[i] - bound_on(qp, r, d[r])), least) : least;
    }
    return gain;
}

/* Relaxes the rows that have a part in d, and says whether any is newly relaxed. The contradiction
 * is among the member's rows `alone`, or with its partners'. Limits on its own inputs stay, unless
 * they contradict each other. */
static bool relax(Iteration *self, Size m, const double *d, bool alone) {
    Member *member = self->members + m;
    Size first = self->rows.starts[m], size = member->qp.size;
    double most[2] = {0.0, 0.0};
    for (Size r = 0, i = first; r < size; r++, i++) {
        bool relaxable = self->relaxable[i];
        most[relaxable] = larger(most[relaxable], fabs(d[r]) * self->reach[i]);
    }
    bool relaxing = !alone || most[true] > square(self->tuning.least_part) * most[false];
    double relaxed = alone ? self->tuning.relaxed_alone : self->tuning.relaxed_together;
    bool any = false;
    for (Size r = 0, i = first; r < size; r++, i++) {
        bool has_part = fabs(d[r]) * self->reach[i] > self->tuning.least_part * most[relaxing];
        bool presses = d[r] * self->multipliers[i] > 0;
        double softness = relaxed * square(self->reach[i]);
        bool stiffer = self->penalty[i] == INFINITY && self->softness[i] < softness;
        if (!has_part || !presses || !stiffer || self->relaxable[i] != relaxing) continue;
        self->centre[i] = self->earlier_multipliers[i];
        self->softness[i] = softness;
        self->follows[i] = false;
        any = true;
    }
    if (!any) return false;
    member->relaxed = true;
    member->age = 0;
    refactor(&member->qp);
    return true;
}

/* Call it after a solve. The member's metric bounds |N'd|, so its partners need not be asked. */
bool relax_own_contradiction(Iteration *self, Size m) {
    const LocalQp *qp = &self->members[m].qp;
    Size first = self->rows.starts[m];
    double scale = self->rule->scale[m], *d = self->scratch;
    bool unmet = false;
    for (Size k = 0; k < qp->count; k++) {
        Size i = first + qp->active[k];
        double violation = self->softness[i] * fabs(self->multipliers[i] - self->y[i]);
        unmet |= self->follows[i] &&
                 violation * strictness(self, i, scale) > self->rule->tolerance * scale / 2;
    }
    if (!unmet) return false;

    for (Size r = 0; r < qp->size; r++)
        d[r] = self->multipliers[first + r] - self->earlier_multipliers[first + r];
    double radius = radius_around(self, m), moved = 0.0;
    for (Size r = 0; r < qp->size; r++) {
        if (d[r] == 0) continue;
        for (Size s = 0; s < qp->size; s++) moved += d[r] * qp->metric[r * qp->size + s] * d[s];
    }
    /* From v = 0, since a poor start may have thrown the present v far out. */
    double gain = gain_of(self, m, d, self->fixed, radius);
    return gain > radius * sqrt(fabs(moved)) && relax(self, m, d, true);
}

/* A certificate may reach far beyond the partners, and then it must hold there too. In the middle
 * of a long chain of limits, nothing else tells a contradiction from relief that is on its way.
 *
 * So between two searches, those who have a part in it pass on three maxima, by one partner in each
 * iteration. The `objection` is the gain of a member around which it fails. The `leader` is the
 * highest rank, less the distance to its holder. The `extent` is that rank, plus the largest such
 * distance. Once a larger extent would have been heard of, so would any objection. */
static const double RANK = 1 << 20;

static bool all_have_been_heard(const Iteration *self, const Member *member) {
    double rank = ceil(member->leader / RANK) * RANK;
    double distance = rank - member->leader, extent = member->extent - rank;
    return self->rule->count - self->last_search - 1 >= 2 * (extent + 1) + distance;
}

/* Acts on the certificate of the last search, and starts on the next. Its d is the change of y
 * since that search, and the change of v tells N'd. */
void search_for_contradiction(Iteration *self, Size m) {
    Member *member = self->members + m;
    double *ray = self->ray + self->rows.starts[m], moved = 0.0;
    bool objected = member->objection > self->tuning.least_objection * member->gain;
    if (member->certified && !objected && all_have_been_heard(self, member))
        relax(self, m, ray, false);

    FOR_PART(i, self->rows, m) {
        self->ray[i] = self->y[i] - self->y_at_search[i];
        self->y_at_search[i] = self->y[i];
    }
    FOR_PART(j, self->columns, m) {
        moved += square(self->v[j] - self->v_at_search[j]);
        self->v_at_search[j] = self->v[j];
    }
    double radius = radius_around(self, m);
    member->gain = self->last_search ? gain_of(self, m, ray, self->w, radius) : 0.0;
    self->surplus[m] = self->last_search ? member->gain - radius * sqrt(moved) : 0.0;
    member->certified = member->relays = false;
    member->objection = 0.0;
}

void post_evidence(Iteration *self, Size m) {
    const Member *member = self->members + m;
    self->objection[m] = member->objection;
    self->leader[m] = member->relays ? member->leader : 0.0;
    self->extent[m] = member->relays ? member->extent : 0.0;
}

static double largest_around(const Iteration *self, Size m, const double *field) {
    double most = 0.0;
    FOR_PART(k, self->rule->partners.layout, m) {
        Size j = self->rule->partners.places[k];
        if (is_running(self, j)) most = larger(most, field[j]);
    }
    return most;
}

void hear_evidence(Iteration *self, Size m) {
    Member *member = self->members + m;
    if (!(member->gain > 0)) return;
    if (self->searching) {
        double surplus = sum_around(self, m, self->surplus);
        member->certified = surplus > 0;
        member->relays = member->certified && member->gain > self->tuning.least_part * surplus;
        member->objection = member->certified ? 0.0 : member->gain;
        member->leader = member->extent = RANK * (member->relays ? self->ranks[m] : 0.0);
        return;
    }
    /* An objection weakens to each gain that it passes, so it stays within the certificate. */
    double heard = smaller(sum_around(self, m, self->objection), member->gain);
    member->objection = larger(member->objection, heard);
    member->leader = larger(member->leader, largest_around(self, m, self->leader) - 1);
    double own = 2 * ceil(member->leader / RANK) * RANK - member->leader;
    member->extent = larger(larger(member->extent, own), largest_around(self, m, self->extent));
}
