/*
 * The handover from one committee to a disjoint one, with crashes. README.md explains the properties and the
 * switches.
 *
 * The old committee certifies checkpoints 1 to CLOSING, of which the last closes its epoch. The new committee
 * then certifies one more. Each committee also has one faulty member, which signs anything and may stay silent.
 */

/* ---- Sizes ---- */

#ifndef OLD
#define OLD 2     /* Correct members of the old committee: 2 or 3. */
#endif
#ifndef NEW
#define NEW 2     /* Correct members of the new committee: 2 or 3. */
#endif
#ifndef CLOSING
#define CLOSING 1 /* Checkpoints in the old epoch: 1 to 3. */
#endif
#define N (OLD + NEW)
#define LAST (CLOSING + 1)

/* ---- Switches. Each one puts a fault in, and is 0 unless it is defined. ---- */

#ifndef SEND_BEFORE_SYNC
#define SEND_BEFORE_SYNC 0
#endif
#ifndef NO_SIGNER_RECORD
#define NO_SIGNER_RECORD 0
#endif
#ifndef NO_SIGNER_RECORD_AFTER_REPLAY
#define NO_SIGNER_RECORD_AFTER_REPLAY 0
#endif
#ifndef SIGNER_RECORD_BEFORE_JOURNAL
#define SIGNER_RECORD_BEFORE_JOURNAL 0
#endif
#ifndef REMOVE_JOURNAL_BEFORE_CLOSING
#define REMOVE_JOURNAL_BEFORE_CLOSING 0
#endif
#ifndef RESTORE_FROM_SNAPSHOT_ONLY
#define RESTORE_FROM_SNAPSHOT_ONLY 0
#endif
#ifndef LEAVERS_STOP_OFFERING
#define LEAVERS_STOP_OFFERING 0
#endif

/* ---- Committees ---- */

#define BIT(n) (1 << (n))
#define has(set, n) ((set) >> (n) & 1)
#define lowest(set, n) ((set) & (BIT(n) - 1))

#define is_old(p) ((p) < OLD)
#define seat(p) (is_old(p) -> (p) : (p) - OLD)
#define size(old) (old -> OLD : NEW)

/*
 * Whether a set of correct seats, perhaps with the faulty member, is a quorum. Two correct members weigh 3 and 2,
 * beside a faulty weight of 2, and a quorum is 5. Three weigh 1 each, as the faulty one does, and a quorum is 3.
 */
#define is_quorum(old, set, with_faulty) \
    (size(old) == 2 -> 3 * has(set, 0) + 2 * has(set, 1) + 2 * (with_faulty) >= 5 \
                     : has(set, 0) + has(set, 1) + has(set, 2) + (with_faulty) >= 3)

/* ---- State ---- */

/*
 * A checkpoint has one of two contents, 0 or 1. A sequence of checkpoints is a length and a bit mask, in which bit
 * k - 1 is the content of checkpoint k. A sound inner protocol always decides 0.
 */
#define content(contents, k) has(contents, (k) - 1)

/* The writes. Each is stored in the queue as kind * 8 + a checkpoint's number. */
#define JOURNAL 1
#define SIGNER 2
#define SEGMENT 3
#define SNAPSHOT 4
#define REMOVE_JOURNAL 5
#define QUEUE (3 * CLOSING + 3)

typedef Store {
    byte journal;          /* The last checkpoint that a replay of the journal drafts, or 0 if it is empty. */
    byte journal_contents;
    byte signer;           /* The last checkpoint that the signer's record covers, or 0. */
    byte signer_contents;
    byte log_length;
    byte log_contents;
    bit snapshot           /* The state that the new epoch opens with. */
}

typedef Process {
    byte drafted;          /* The last checkpoint that its inner protocol has decided, or 0. */
    byte draft_contents;
    byte log_length;
    byte log_contents;
    bit entered;           /* It is in the new epoch. */
    bit sits_out;
    byte voters;           /* The other seats whose votes for its next draft it holds. */
    byte unsynced;
    byte queue[QUEUE]
}

/* What has left a process. No crash takes it back. */
typedef History {
    byte votes[2];         /* For each content, the set of checkpoints that it has voted for. */
    byte inputs;           /* The last decision whose effects on the inner protocol others may have seen. */
    byte reported          /* The length of the log that it has reported as final. */
}

Process node[N];
Store disk[N];
History sent[N];
byte reported[2];          /* For each content, the set of checkpoints that anyone has reported as final. */

/* A member that forgets what it has told the others is one faulty member too many for the inner protocol. */
bit protocol_broken[2];

/* One store may be damaged. Its member counts as the faulty one, so the other must then vote for progress. */
bit damaged[2];

#define runs_protocol(p) (!node[p].sits_out && node[p].entered == !is_old(p))
#define first(p) (is_old(p) -> 1 : LAST)
#define goal(p) (is_old(p) -> CLOSING : LAST)
#define next_decision(p) (node[p].drafted -> node[p].drafted + 1 : first(p))
#define next_final(p) (node[p].log_length + 1)
#define has_draft(p, k) (runs_protocol(p) && first(p) <= (k) && (k) <= node[p].drafted)
#define holds_quorum(p) is_quorum(is_old(p), node[p].voters | BIT(seat(p)), 0)
#define may_send(p) (node[p].unsynced == 0 || SEND_BEFORE_SYNC)

/* A member repeats its vote until that checkpoint is final in its own log. */
#define offers_vote(p, q) \
    (p != q && is_old(p) == is_old(q) && may_send(p) && !has(node[q].voters, seat(p)) \
     && has_draft(q, next_final(q)) && has_draft(p, next_final(q)) && node[p].log_length < next_final(q) \
     && !content(node[p].draft_contents ^ node[q].draft_contents, next_final(q)))

/* A process offers its log to whoever is behind. It knows the new members only once it has entered their epoch. */
#define offers_segment(p, q) \
    (may_send(p) && node[p].log_length >= next_final(q) && next_final(q) <= goal(q) \
     && (is_old(q) -> is_old(p) : node[p].entered) && !(LEAVERS_STOP_OFFERING && is_old(p) && node[p].entered))

/* The choices of one step. They are all 0 between steps. */
mtype = { decision, vote, segment, certificate, sync, crash, lose_journal_tail, change_replay };
mtype event;
byte from, to, value, survivors;

/* For each process, the contents with which the adversary can certify its next checkpoint. */
byte certifiable[N];

/* Scratch values, which do not outlive a step. */
hidden byte i, j, k, set, at_rest;

/* The properties and the endings. */
hidden byte logs_agree, signs_once, reports_survive, next_epoch_starts;
hidden byte ends_in_next_epoch, ends_despite_sitting_out;

/* ---- What a correct process does ---- */

inline write(p, kind, number) {
    node[p].queue[node[p].unsynced] = kind * 8 + number;
    node[p].unsynced++
}

/* Makes the first `count` unsynced writes durable, and drops the rest. */
inline flush(p, count) {
    for (i : 0 .. QUEUE - 1) {
        j = (i < count -> node[p].queue[i] / 8 : 0);
        k = node[p].queue[i] % 8;
        if
        :: j == JOURNAL ->
            disk[p].journal = k;
            disk[p].journal_contents = lowest(node[p].draft_contents, k)
        :: j == SIGNER ->
            disk[p].signer = k;
            disk[p].signer_contents = lowest(node[p].draft_contents, k)
        :: j == SEGMENT ->
            disk[p].log_length = k;
            disk[p].log_contents = lowest(node[p].log_contents, k)
        :: j == SNAPSHOT -> disk[p].snapshot = true
        :: j == REMOVE_JOURNAL ->
            disk[p].journal = 0;
            disk[p].journal_contents = 0
        :: else
        fi;
        node[p].queue[i] = 0
    }
    node[p].unsynced = 0
}

inline decide(p) {
    node[p].drafted = next_decision(p);
    node[p].draft_contents = node[p].draft_contents | value << (node[p].drafted - 1);
    if
    :: SIGNER_RECORD_BEFORE_JOURNAL -> write(p, SIGNER, node[p].drafted); write(p, JOURNAL, node[p].drafted)
    :: else -> write(p, JOURNAL, node[p].drafted); write(p, SIGNER, node[p].drafted)
    fi
}

inline enter_new_epoch(p) {
    node[p].entered = true;
    write(p, SNAPSHOT, 0);
    if
    :: is_old(p) -> write(p, REMOVE_JOURNAL, 0)
    :: else
    fi
}

inline finalize(p, certified) {
    node[p].log_contents = node[p].log_contents | (certified) << node[p].log_length;
    node[p].log_length++;
    node[p].voters = 0;
    if
    :: REMOVE_JOURNAL_BEFORE_CLOSING && node[p].log_length == CLOSING -> write(p, REMOVE_JOURNAL, 0)
    :: else
    fi;
    write(p, SEGMENT, node[p].log_length);
    if
    :: node[p].log_length == CLOSING -> enter_new_epoch(p)
    :: else
    fi
}

#define replay_matches(p) \
    (disk[p].journal >= disk[p].signer && lowest(disk[p].journal_contents, disk[p].signer) == disk[p].signer_contents)

/* Rebuilds the process from its store. It signs again only if the replay leads to all that it may have signed. */
inline restart(p) {
    node[p].drafted = disk[p].journal;
    node[p].draft_contents = disk[p].journal_contents;
    node[p].log_length = disk[p].log_length;
    node[p].log_contents = disk[p].log_contents;
    node[p].entered = disk[p].snapshot;
    node[p].sits_out = false;
    node[p].voters = 0;
    if
    :: node[p].log_length >= CLOSING && !node[p].entered && !RESTORE_FROM_SNAPSHOT_ONLY -> enter_new_epoch(p)
    :: else
    fi;
    node[p].sits_out = runs_protocol(p) && !replay_matches(p) && !NO_SIGNER_RECORD;
    if
    :: runs_protocol(p) && disk[p].signer < disk[p].journal && !NO_SIGNER_RECORD_AFTER_REPLAY ->
        write(p, SIGNER, disk[p].journal)
    :: else
    fi;
    if
    :: runs_protocol(p) && node[p].drafted < sent[p].inputs -> protocol_broken[is_old(p)] = true
    :: else
    fi
}

/* Lets the output of p leave: its votes, its messages in the inner protocol, and its reports of finality. */
inline release(p) {
    for (k : 1 .. LAST) {
        if
        :: has_draft(p, k) ->
            sent[p].inputs = (k > sent[p].inputs -> k : sent[p].inputs);
            j = content(node[p].draft_contents, k);
            sent[p].votes[j] = sent[p].votes[j] | (k > node[p].log_length) << k
        :: else
        fi;
        j = content(node[p].log_contents, k);
        reported[j] = reported[j] | (k <= node[p].log_length) << k
    }
    sent[p].reported = (node[p].log_length > sent[p].reported -> node[p].log_length : sent[p].reported)
}

/* Erases what can no longer affect any step, so that states that differ only in that are one state. */
inline forget_dead_values(p) {
    for (k : 0 .. 1) {
        sent[p].votes[k] = sent[p].votes[k] & ~lowest(reported[k], disk[p].log_length + 1)
    }
    if
    :: is_old(p) && disk[p].log_length == CLOSING && !RESTORE_FROM_SNAPSHOT_ONLY ->
        node[p].sits_out = false;
        node[p].drafted = 0;
        node[p].draft_contents = 0;
        disk[p].journal = 0;
        disk[p].journal_contents = 0;
        disk[p].signer = 0;
        disk[p].signer_contents = 0;
        sent[p].inputs = 0
    :: else
    fi
}

/* ---- The adversary ---- */

/* It sees every vote that is sent, and adds its own. A vote in a certificate that was reported is known too. */
inline find_certifiable() {
    for (i : 0 .. N - 1) {
        certifiable[i] = 0;
        for (k : 0 .. 1) {
            set = 0;
            for (j : 0 .. N - 1) {
                set = set | has(sent[j].votes[k], next_final(i)) << seat(j)
            }
            j = next_final(i) <= CLOSING;
            set = is_quorum(j, set, 1) || has(reported[k], next_final(i));
            certifiable[i] = certifiable[i] | (set && next_final(i) <= goal(i)) << k
        }
    }
}

/* ---- Properties ---- */

/*
 * The system is at rest when no step is left that is bound to happen: a sync, a repeated send between correct
 * processes, or a decision while a quorum still runs the inner protocol. Each such step adds a write to a store, a
 * vote to a set or a checkpoint to a sequence, so every fair run comes to rest after its last crash.
 */
inline evaluate() {
    at_rest = true;
    signs_once = true;
    reports_survive = true;
    ends_in_next_epoch = true;
    ends_despite_sitting_out = false;
    for (i : 0 .. N - 1) {
        set = 0;
        for (j : 0 .. N - 1) {
            at_rest = at_rest && !offers_vote(j, i) && !offers_segment(j, i);
            set = set | (is_old(j) == is_old(i) && runs_protocol(j)) << seat(j)
        }
        k = is_old(i);
        at_rest = at_rest && node[i].unsynced == 0;
        at_rest = at_rest && !(runs_protocol(i) && next_decision(i) <= goal(i) && is_quorum(k, set, damaged[k]));
        at_rest = at_rest && !(certifiable[i] && damaged[next_final(i) <= CLOSING] && next_final(i) >= first(i));

        signs_once = signs_once && !(sent[i].votes[0] & sent[i].votes[1]);
        reports_survive = reports_survive && node[i].log_length >= sent[i].reported;
        ends_in_next_epoch = ends_in_next_epoch && node[i].entered && node[i].log_length == goal(i);
        ends_despite_sitting_out = ends_despite_sitting_out || node[i].sits_out
    }
    logs_agree = !(reported[0] & reported[1]);
    next_epoch_starts = !at_rest || ends_in_next_epoch;
    ends_in_next_epoch = at_rest && ends_in_next_epoch;
    ends_despite_sitting_out = ends_in_next_epoch && ends_despite_sitting_out;

#if defined(REACH)
    assert(!REACH)
#elif defined(ONLY)
    assert(ONLY)
#else
    assert(logs_agree);
    assert(signs_once);
    assert(reports_survive);
    assert(next_epoch_starts)
#endif
}

/* ---- Steps ---- */

inline choose_process(p) {
    if
    :: p = 0
    :: p = 1
    :: p = 2
    :: p = 3
    :: N > 4 -> p = 4
    :: N > 5 -> p = 5
    fi
}

/* Only the last seat of a committee is light enough to count as its faulty member. */
#define may_be_damaged(p) (!damaged[0] && !damaged[1] && seat(p) == size(is_old(p)) - 1 && disk[p].journal)

active proctype world() {
    do
    :: atomic {
        choose_process(to);
        if
        :: runs_protocol(to) && next_decision(to) <= goal(to) ->
            event = decision;
            if
            :: value = 0
            :: protocol_broken[is_old(to)] -> value = 1
            fi
        :: node[to].log_length < goal(to) ->
            choose_process(from);
            if
            :: offers_vote(from, to) -> event = vote
            :: offers_segment(from, to) -> event = segment
            :: else -> goto no_step
            fi;
            if
            :: goto no_step /* The link loses it, and it is repeated later. */
            :: skip
            fi
        :: has(certifiable[to], 0) -> event = certificate
        :: has(certifiable[to], 1) -> event = certificate; value = 1
        :: node[to].unsynced > 0 -> event = sync
        :: event = crash;
            do
            :: survivors < node[to].unsynced -> survivors++
            :: break
            od
        :: may_be_damaged(to) -> event = lose_journal_tail
        :: may_be_damaged(to) -> event = change_replay
        fi;
        skip;
        d_step {
            printf("%e at %d (from %d, content %d, %d writes survive)\n", event, to, from, value, survivors);
            if
            :: event == decision -> decide(to)
            :: event == vote ->
                node[to].voters = node[to].voters | BIT(seat(from));
                value = content(node[to].draft_contents, next_final(to))
            :: event == segment -> value = content(node[from].log_contents, next_final(to))
            :: event == sync -> survivors = node[to].unsynced
            :: else
            fi;
            if
            :: event == segment || event == certificate || event == vote && holds_quorum(to) -> finalize(to, value)
            :: event == sync || event == crash || event == lose_journal_tail || event == change_replay ->
                flush(to, survivors)
            :: else
            fi;
            if
            :: event == lose_journal_tail ->
                disk[to].journal = (disk[to].journal > first(to) -> disk[to].journal - 1 : 0);
                disk[to].journal_contents = lowest(disk[to].journal_contents, disk[to].journal);
                damaged[is_old(to)] = true
            :: event == change_replay ->
                disk[to].journal_contents = disk[to].journal_contents ^ BIT(disk[to].journal - 1);
                damaged[is_old(to)] = true
            :: else
            fi;
            if
            :: event == crash || event == lose_journal_tail || event == change_replay -> restart(to)
            :: else
            fi;
            if
            :: may_send(to) -> release(to)
            :: else
            fi;
            forget_dead_values(to);
            find_certifiable();
            evaluate()
        }
        skip;
no_step:
        skip;
        d_step {
            event = 0;
            from = 0;
            to = 0;
            value = 0;
            survivors = 0
        }
    }
    od
}
