"""Algorithm 5 as the paper prints it, one event at a time: an oracle, and a speed baseline."""


def find_good_spinup_times(logs, target, min_delinquent, lead_s, spacing_s):
    events = []
    for i, log in enumerate(logs):
        for arrival_s, end_s, missed in zip(*(column.tolist() for column in log), strict=True):
            events += [(arrival_s, i, 1, missed), (end_s, i, -1, missed)]
    events.sort(key=lambda event: event[0])

    violating, running, delinquent = [0] * len(logs), [0] * len(logs), [False] * len(logs)
    delinquents, in_epoch, times_s = 0, False, []
    for j, (time_s, i, step, missed) in enumerate(events):
        violating[i] += step * missed
        running[i] += step
        now = running[i] > 0 and violating[i] / running[i] > target
        if now != delinquent[i]:
            delinquents += 1 if now else -1
            delinquent[i] = now
        if j + 1 < len(events) and events[j + 1][0] == time_s:
            continue
        if delinquents >= min_delinquent and not in_epoch:
            in_epoch, candidate_s = True, max(0.0, time_s - lead_s)
        elif delinquents < min_delinquent and in_epoch:
            in_epoch = False
            if all(abs(other_s - candidate_s) >= spacing_s for other_s in times_s):
                times_s.append(candidate_s)
    return times_s
