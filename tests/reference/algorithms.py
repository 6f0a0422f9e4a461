"""The paper's algorithms 1 to 3 and its simulator, line by line: one object per query."""

import math
from dataclasses import replace

from tests.reference.predictor import Cluster

MAX_COPIES = 30


def cost_until_drained(cluster, running, rules, now_s, since_s=-math.inf):
    windows = [[*window] for window in cluster.windows]
    if running:
        if not cluster.running and (not windows or windows[-1][1] <= now_s):
            windows.append([now_s, now_s + rules.billing.minimum_s])
        drained_s = max(r.query.arrival_s + r.predicted_s for r in running)
        windows[-1][1] = max(windows[-1][1], drained_s, now_s)
    billed_s = sum(max(0, end_s - max(start_s, since_s)) for start_s, end_s in windows)
    return rules.billing.cost(cluster.size, billed_s)


def violations(running):
    return sum(r.predicted_s > r.query.slo_s for r in running)


def route(predictor, query, clusters, rules):
    """Algorithm 1."""
    now_s = query.arrival_s
    clusters = [cluster for cluster in clusters if cluster.ready_at_s <= now_s]
    impacts, afters = [], predictor.predict(query, clusters)
    for cluster, after in zip(clusters, afters, strict=True):
        for r in after:
            median_s = math.exp(r.forecast.location)
            r.predicted_s = max(median_s, r.predicted_s, now_s - r.query.arrival_s)
        # Only the latest window can change, so the earlier ones are left out of both sums.
        latest = replace(cluster, windows=cluster.windows[-1:])
        cost_before = cost_until_drained(latest, cluster.running, rules, now_s)
        cost_after = cost_until_drained(latest, after, rules, now_s)
        added_cost = round(cost_after - cost_before, 12)  # So that rounding errors break no tie.
        impacts.append((violations(after) - violations(cluster.running), added_cost))
    best = impacts.index(min(impacts))
    return clusters[best], afters[best], impacts


def schedule_end(running, budget, now_s):
    running.final_hazard = running.hazard.hazard(now_s - running.query.arrival_s) + budget
    running.end_s = running.query.arrival_s + running.hazard.latency_at(running.final_hazard)


def add_query(cluster, after, rules):
    now_s = after[-1].query.arrival_s
    if not cluster.running and (not cluster.windows or cluster.windows[-1][1] <= now_s):
        cluster.windows.append([now_s, now_s + rules.billing.minimum_s])
    for old, new in zip(cluster.running, after, strict=False):
        schedule_end(new, old.final_hazard - old.hazard.hazard(now_s - old.query.arrival_s), now_s)
    schedule_end(after[-1], math.log(2), now_s)
    cluster.running, cluster.last_routed_s = after, now_s


def collect_finished_until(clusters, until_s):
    finished = []
    for cluster in clusters:
        for running in cluster.running:
            if running.end_s <= until_s:
                finished.append(running)
                cluster.windows[-1][1] = max(cluster.windows[-1][1], running.end_s)
        cluster.running = [running for running in cluster.running if running.end_s > until_s]
    return finished


def missed(finished):
    return finished.end_s - finished.query.arrival_s > finished.query.slo_s


def find_best_spinup_size(predictor, window, clusters, rules, now_s):
    """Algorithm 3. Returns the size or None, and each action's (violation rate, cost)."""
    width_s, last = rules.scaling.window_s, MAX_COPIES * len(window)
    first_id = max(query.id for query in window) + 1

    def arrival(i):
        query, copy = window[i % len(window)], i // len(window)
        return replace(query, id=first_id + i, arrival_s=query.arrival_s + (copy + 1) * width_s)

    def submit(query, clusters):
        cluster, after, _ = route(predictor, query, clusters, rules)
        add_query(cluster, after, rules)

    snapshot = [
        replace(cluster.copy(), windows=cluster.copy().windows[-1:]) for cluster in clusters
    ]
    for cluster in snapshot:
        for running in cluster.running:
            schedule_end(running, math.log(2), now_s)
    available_s, first = now_s + rules.spinup_delay_s, 0
    while arrival(first).arrival_s < available_s:
        collect_finished_until(snapshot, arrival(first).arrival_s)
        submit(arrival(first), snapshot)
        first += 1

    outcomes = {}
    for size in [None, *rules.limits.sizes]:
        trial, i, done = [cluster.copy() for cluster in snapshot], first, []
        if size:
            trial.append(Cluster(-1, size, available_s, available_s))
        while len(done) < rules.scaling.min_completions and i < last:
            query = arrival(i)
            finished = collect_finished_until(trial, query.arrival_s)
            done += [missed(f) for f in finished if f.query.arrival_s >= available_s]
            submit(query, trial)
            i += 1
        done += [r.predicted_s > r.query.slo_s for cluster in trial for r in cluster.running]
        cost = sum(cost_until_drained(c, c.running, rules, query.arrival_s, now_s) for c in trial)
        outcomes[size] = (sum(done) / len(done), cost)

    ranks = {size: (max(0, v - rules.target), k) for size, (v, k) in outcomes.items()}
    tied = [size for size, rank in ranks.items() if rank == min(ranks.values())]
    return None if None in tied else max(tied), outcomes


def simulate(predictor, queries, rules, sizes):
    """Returns each query's (cluster id, latency), the cost, and every cluster's size."""
    start_s, knobs = queries[0].arrival_s, rules.scaling
    everyone = [Cluster(i, size, start_s, start_s) for i, size in enumerate(sizes)]
    clusters, placed, finished = [*everyone], {}, []
    known, change_s, in_flight, arrivals, completions = None, -math.inf, False, [], []
    for query in queries:
        now_s = query.arrival_s
        just_finished = collect_finished_until(clusters, now_s)
        finished += just_finished
        if rules.autoscale:
            clusters = [c for c in clusters if c.id == 0 or not is_due(c, knobs, now_s)]
        cluster, after, _ = route(predictor, query, clusters, rules)
        add_query(cluster, after, rules)
        placed[query.id] = cluster.id
        if not rules.autoscale:
            continue

        arrivals = [q for q in [*arrivals, query] if q.arrival_s >= now_s - knobs.window_s]
        completions = [f for f in completions + just_finished if f.end_s > now_s - knobs.window_s]
        active = {c.id for c in clusters if c.ready_at_s <= now_s}  # Algorithm 2
        if active != known:
            known, change_s, in_flight = active, max(change_s, now_s), False
        seen = [missed(f) for f in completions if f.query.arrival_s >= change_s] + [
            max(r.predicted_s, now_s - r.query.arrival_s) > r.query.slo_s
            for c in clusters
            for r in c.running
            if r.query.arrival_s >= change_s
        ]
        if in_flight or len(seen) < knobs.min_observations:
            continue
        if sum(seen) / len(seen) > knobs.trigger_rate:
            size, ready_at_s = None, now_s + rules.spinup_delay_s
            if len(clusters) < rules.limits.max_clusters:
                size, _ = find_best_spinup_size(predictor, arrivals, clusters, rules, now_s)
            if size:
                in_flight = True
                everyone.append(Cluster(len(everyone), size, ready_at_s, ready_at_s))
                clusters.append(everyone[-1])
            else:
                change_s = ready_at_s

    finished += collect_finished_until(clusters, math.inf)
    latency_s = {f.query.id: f.end_s - f.query.arrival_s for f in finished}
    cost = sum(cost_until_drained(cluster, [], rules, math.inf) for cluster in everyone)
    return [(placed[q.id], latency_s[q.id]) for q in queries], cost, [c.size for c in everyone]


def is_due(cluster, knobs, now_s):
    return (
        not cluster.running
        and now_s - cluster.last_routed_s >= knobs.idle_s
        and now_s - cluster.ready_at_s >= knobs.min_lifetime_s
    )
