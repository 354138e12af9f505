/*
 * Detection of a fork in epoch e, and recovery from it. README.md explains the properties and the switches.
 *
 * The state is that of the correct processes. The faulty members are an adversary that can send anything that
 * the signatures made so far allow, to anyone, at any time. One step is one send, or one tick of the clock.
 */

/* ---- Sizes ---- */

#ifndef VERSION
#define VERSION 1   /* The version of the chain's rules, 1 or 2. They differ in the broadcasts. */
#endif
#ifndef MEMBERS
#define MEMBERS 2   /* Correct members of e: 2 or 3. */
#endif
#ifndef FOLLOWERS
#define FOLLOWERS 0 /* Correct processes that are members of e + 1 only. */
#endif
#ifndef WIDTHS
#define WIDTHS 1    /* With 1, every proof names X alone. With 2, a wide proof names both X and Y. */
#endif
#ifndef Y_VALUES
#define Y_VALUES 2  /* How many testimonies Y can sign, up to 1 + WIDTHS: late, timely, and with a wide proof. */
#endif
#ifndef SPLITS
#define SPLITS 0    /* With 0, links keep the bound Δ′. With 1, they lose sends for any length of time. */
#endif
#define N (MEMBERS + FOLLOWERS)

/*
 * The total weight is 13 and a quorum is 9. The faulty members X and Y weigh 6 and 2, so any correct member
 * completes their quorum. The correct members weigh 2 and 3, or 2, 2 and 1.
 */
#define CORRECT_WEIGHT 5
#define Y_WEIGHT 2
#if MEMBERS == 2
#define weight(set) (2 * ((set) & 1) + 3 * ((set) >> 1 & 1))
#else
#define weight(set) (2 * ((set) & 1) + 2 * ((set) >> 1 & 1) + ((set) >> 2 & 1))
#endif

/*
 * In version 1 every member relays. In version 2 the relayers are the heaviest members that make a quorum. Of two
 * correct members, that is X and member 1. Of three, it is X, Y and member 0, since member 1 is taken to lose the tie.
 */
#if VERSION == 1
#define is_relayer(p) true
#define Y_RELAYS 1
#else
#define CORRECT_RELAYER (3 - MEMBERS)
#define is_relayer(p) ((p) == CORRECT_RELAYER)
#define Y_RELAYS (MEMBERS == 3)
#endif
#define FAULTY_RELAYERS (1 + Y_RELAYS)

/* Whether a set of correct members, perhaps with Y, has over half of the weight that is not proven guilty. */
#define is_majority(set, with_y, y_guilty) \
    (y_guilty -> 2 * weight(set) > CORRECT_WEIGHT \
               : 2 * (weight(set) + (with_y) * Y_WEIGHT) > CORRECT_WEIGHT + Y_WEIGHT)

/* ---- Switches. Each one puts a fault in, and is 0 unless it is defined. ---- */

#ifndef COMPARE_ROOTS_ONLY
#define COMPARE_ROOTS_ONLY 0
#endif
#ifndef KEEP_PADDING
#define KEEP_PADDING 0
#endif
#ifndef COUNT_PADDED_TESTIMONY
#define COUNT_PADDED_TESTIMONY 0
#endif
#ifndef DROP_NOTICES_OVER_BUDGET
#define DROP_NOTICES_OVER_BUDGET 0
#endif
#ifndef DROP_CERTIFICATES_OVER_BUDGET
#define DROP_CERTIFICATES_OVER_BUDGET 0
#endif
#ifndef SLOW_RELAY
#define SLOW_RELAY 0
#endif
#ifndef ONE_ROUND_TOO_FEW
#define ONE_ROUND_TOO_FEW 0
#endif
#ifndef SHORT_ROUNDS
#define SHORT_ROUNDS 0
#endif
#ifndef LISTENERS_STOP_WITH_RELAYERS
#define LISTENERS_STOP_WITH_RELAYERS 0
#endif
#ifndef NO_FORWARDING
#define NO_FORWARDING 0
#endif
#ifndef SHORT_EPOCHS
#define SHORT_EPOCHS 0
#endif
#ifndef SECOND_ASSENT
#define SECOND_ASSENT 0
#endif
#ifndef KEEP_QUIET_AFTER_MOVING_ON
#define KEEP_QUIET_AFTER_MOVING_ON 0
#endif
#ifndef NO_VERDICT_ONCE_LIFTED
#define NO_VERDICT_ONCE_LIFTED 0
#endif
#ifndef DISMISSAL_LIFTS_ANY_HALT
#define DISMISSAL_LIFTS_ANY_HALT 0
#endif
#ifndef MOVING_ON_LIFTS_ANY_HALT
#define MOVING_ON_LIFTS_ANY_HALT 0
#endif
#ifndef LATE_PROOF_NEVER_HALTS
#define LATE_PROOF_NEVER_HALTS 0
#endif
#ifndef KEEP_FIRST_PROOF_ONLY
#define KEEP_FIRST_PROOF_ONLY 0
#endif
#ifndef IGNORE_RIVAL_RULINGS
#define IGNORE_RIVAL_RULINGS 0
#endif
#ifndef CONFIRM_ANY_CERTIFICATE
#define CONFIRM_ANY_CERTIFICATE 0
#endif
#ifndef RESTART_KEEPS_EPOCH_ID
#define RESTART_KEEPS_EPOCH_ID 0
#endif

/* ---- Time, in units of Δ′ ---- */

/* Deadlines for the first proof, counted from when the process closed e. */
#define TIMELY 2
#define HALTING 4
#define TESTIFYING 6
#define EPOCH_LENGTH (HALTING - SHORT_EPOCHS)

/* A round has time for one hop in version 1. In version 2 it has two: from a listener to a relayer, and on to all. */
#define HOP (2 - SHORT_ROUNDS)
#define ROUND (VERSION * HOP)
#define ROUNDS (FAULTY_RELAYERS + 1 - ONE_ROUND_TOO_FEW)
#define BROADCAST_END (ROUNDS * ROUND)

/* For how long after the end of a round p still accepts its testimony. */
#define grace(p) (VERSION == 2 && (is_relayer(p) || LISTENERS_STOP_WITH_RELAYERS) -> HOP : 0)

/* During splits every timer runs at its own pace, so it can jump from one deadline to the next. */
#define STRIDE (1 + SPLITS)
#define FIRST_AGE (2 * SPLITS)
#define FIRST_CASE_AGE (VERSION == 1 -> FIRST_AGE : 0) /* In version 2, a listener's first deadline is at 0. */

/* ---- Values ---- */

#define BIT(n) (1 << (n))
#define has(set, n) ((set) >> (n) & 1)

/* A final log is NONE until e closes, then a branch, and after a restart RESTARTED + the ruling's outcome. */
#define NONE 0
#define LEFT 1
#define RIGHT 2
#define RESTARTED 2
#define other(branch) (LEFT + RIGHT - (branch))

/* A proof is conclusive if both of its certificates are final. */
#define WEAK 1
#define CONCLUSIVE 2

/* A testimony or a verdict is two bits: whether it asks for a restart, and whether it proves Y guilty. */
#define VALUES (2 * WIDTHS)
#define restarts(value) ((value) & 1)
#define is_wide(value) ((value) >> 1)

/* All dismissals have one outcome. Restarts that slash different members have different outcomes, 1 and 2. */
#define DISMISSAL 0
#define outcome(verdict) (restarts(verdict) * (1 + is_wide(verdict)))

/* There is one slot for the testimony of each correct member, and one for each value that Y can sign. */
#define SLOTS (MEMBERS + Y_VALUES)

/* The round of a testimony is the number of relayers that have signed it. A slot is 0 while it is empty. */
#define SENT_IN(round) ((round) + 1)
#define round_sent(p, slot) (node[p].chain[slot] - 1)
#define NOT_RELAYED SENT_IN(ROUNDS + 1)

/* ---- Messages. Each is a number, so that a set of them is a bit mask. ---- */

#define VOTES(branch) ((branch) - 1)    /* A certificate of votes, which is not final. */
#define CLOSING(branch) ((branch) + 1)  /* A trail, with the final certificate that closes e. */
#define MOVED_ON(branch) ((branch) + 3) /* The final certificate that closes e + 1. */
#define PROOF(strength) ((strength) + 5)
#define RULING(result) ((result) + 8)
#define ASSENT 11
#define TESTIMONY(slot) ((slot) + 12)

#define CERTIFICATES (BIT(MOVED_ON(LEFT)) - 1)
#define TESTIMONIES ((BIT(SLOTS) - 1) << TESTIMONY(0))
#define NOTICES (BIT(PROOF(WEAK)) | BIT(PROOF(CONCLUSIVE)) | BIT(ASSENT) | TESTIMONIES)

/* What a receiver drops while the sender is over its budget, which the adversary can arrange at any time. */
#define BUDGETED (DROP_NOTICES_OVER_BUDGET * NOTICES | DROP_CERTIFICATES_OVER_BUDGET * CERTIFICATES)

/* How many testimonies a member gets to one peer in Δ′: its own, two from Y, and in version 2 a third member's. */
#define RELAY_CAPACITY (SLOW_RELAY -> 1 : (VERSION == 1 -> 3 : MEMBERS + 1))

/* The messages that need the bound Δ′. The others may be lost for any length of time in both modes. */
#define URGENT (CERTIFICATES | BIT(PROOF(WEAK)) | TESTIMONIES)

/* ---- State ---- */

typedef Process {
    byte decided;          /* The branch that its inner protocol decided, and that it voted for. */
    byte signed_logs;      /* The set of logs that it has signed under the id of e. */
    byte seen;             /* The branch whose certificate of votes it has stored. */
    byte final_log;
    byte epoch_age;        /* The time since it closed e. */
    bit moved_on;          /* It has closed e + 1. */

    byte proof;            /* The strongest proof in its case, or NONE if it has no case. */
    bit padded;            /* The proof in its own testimony fills a packet. */
    bit dismissed;         /* It holds a dismissal, or was shown the closing of e + 1 while halted. */
    bit weak_halt;
    bit conclusive_halt;
    bit rival_halt;

    bit listening;         /* It takes part in the broadcasts, and they have not ended. */
    byte case_age;         /* The time since it testified. */
    byte testimony;
    byte chain[SLOTS];     /* 0 if it lacks the testimony, or else SENT_IN(the round that it sends it in). */

    byte verdict;          /* The verdict that it collects assents for, as a set of at most one. */
    byte assented;         /* The set of verdicts that it has signed. */
    byte assenters;        /* The correct members whose assents to its verdict it holds. */
    byte rulings           /* The set of outcomes for which it holds a ruling. */
}

Process node[N];
byte voted;                /* The branches that have a certificate of votes. */
byte confirmed;            /* The branches that have a final certificate, which the adversary may withhold. */
byte extended;             /* The branches on which e + 1 has a closing certificate. */
bit undetectable;          /* The branches look the same to a comparison. */

/* The sender ADVERSARY is not a process, and is bound by no rule about links. */
#define ADVERSARY N
#define link(p, q) ((p) * N + (q))

/* What each sender repeats until it is acknowledged. This is a function of the state above. */
int pending[(N + 1) * N];
/* What the link lost throughout the last tick. While Δ′ holds, it must get through in this one. */
int overdue[N * N];

/* The choices of one step. They are all 0 between steps. */
mtype = { deliver, tick, epoch_timer, case_timer };
mtype event;
byte from, to, message, signatures; /* The last counts only the signatures of relayers. */
bit wide, padding;

#define halted(p) (node[p].weak_halt || node[p].conclusive_halt || node[p].rival_halt)
#define restarted(p) (node[p].final_log > RESTARTED)
#define on_branch(p) (node[p].final_log == LEFT || node[p].final_log == RIGHT)
#define may_open_case(p) (node[p].proof == NONE && !node[p].moved_on && !restarted(p))
#define may_listen(p) (p < MEMBERS && (node[p].listening || may_open_case(p)))
#define in_time(p, count) \
    ((count) <= ROUNDS && (node[p].case_age <= (count) * ROUND + grace(p) || SECOND_ASSENT && node[p].assented))

/* Scratch values, which do not outlive a step. */
hidden byte i, j, k, count, set, new_proof, new_rulings, with_y, y_guilty, y_value;
hidden int wanted, offered, forgeable, progress;

/* The properties and the endings. */
hidden byte logs_agree, no_correct_slashed, fork_is_undone, nobody_stays_halted;
hidden byte ends_in_restart, ends_in_dismissal, resumes_without_ruling, ends_in_halt, ends_in_rival_rulings;
hidden byte at_rest;

/* ---- What a correct process does ---- */

/* Ends the part that p plays in the broadcasts. The adversary keeps whatever p has signed. */
inline close_case(p) {
    node[p].proof = NONE;
    node[p].padded = false;
    node[p].dismissed = false;
    node[p].weak_halt = false;
    node[p].conclusive_halt = false;
    node[p].listening = false;
    node[p].verdict = 0;
    for (k : 0 .. SLOTS - 1) {
        node[p].chain[k] = (node[p].chain[k] -> NOT_RELAYED : 0)
    }
}

/* Takes up a proof. The age of the epoch is 0 until it closes, so a proof before then is timely. */
inline hold(p, strength) {
    if
    :: may_open_case(p) ->
        node[p].proof = strength;
        node[p].weak_halt = node[p].epoch_age <= HALTING;
        if
        :: p < MEMBERS && node[p].epoch_age <= TESTIFYING ->
            node[p].listening = true;
            node[p].case_age = FIRST_CASE_AGE;
            node[p].testimony = (node[p].epoch_age <= TIMELY) + 2 * wide;
            node[p].padded = KEEP_PADDING && padding;
            node[p].chain[p] = SENT_IN(is_relayer(p))
        :: else
        fi
    :: else
    fi;
    if
    :: strength == CONCLUSIVE && !restarted(p) ->
        node[p].proof = CONCLUSIVE;
        node[p].conclusive_halt = !LATE_PROOF_NEVER_HALTS || node[p].weak_halt
    :: else
    fi
}

inline dismiss(p, lifts_any_halt) {
    node[p].dismissed = true;
    node[p].weak_halt = false;
    node[p].conclusive_halt = node[p].conclusive_halt && !lifts_any_halt
}

inline receive_votes(p, branch) {
    if
    :: node[p].seen == other(branch) || node[p].final_log == other(branch) -> new_proof = WEAK
    :: else ->
        node[p].seen = branch;
        if
        :: p < MEMBERS && (node[p].decided == branch || CONFIRM_ANY_CERTIFICATE) ->
            node[p].signed_logs = node[p].signed_logs | BIT(branch);
            confirmed = confirmed | BIT(branch)
        :: else
        fi
    fi
}

inline receive_closing(p, branch) {
    if
    :: node[p].final_log == other(branch) -> new_proof = CONCLUSIVE
    :: node[p].seen == other(branch) && node[p].proof == NONE -> new_proof = WEAK
    :: else ->
        node[p].final_log = branch;
        node[p].epoch_age = FIRST_AGE;
        node[p].seen = NONE
    fi
}

inline receive_moved_on(p) {
    if
    :: halted(p) -> dismiss(p, MOVING_ON_LIFTS_ANY_HALT)
    :: else ->
        node[p].moved_on = true;
        close_case(p)
    fi
}

/*
 * Takes a testimony that is in time. The proof in it has opened a case by now. A relayer countersigns it, and a
 * listener forwards it as it is.
 *
 * A correct member's testimony must need no more than this: a relayer sends a listener's to everyone in round 1.
 * Any other passing on of it is left to the adversary, which keeps the search small.
 */
inline receive_testimony(p, slot) {
    if
    :: node[p].listening && !node[p].chain[slot] && in_time(p, signatures) ->
        if
        :: !padding ->
            if
            :: slot < MEMBERS && is_relayer(p) && !is_relayer(slot) -> node[p].chain[slot] = SENT_IN(1)
            :: slot >= MEMBERS && is_relayer(p) -> node[p].chain[slot] = SENT_IN(signatures + 1)
            :: slot >= MEMBERS && !is_relayer(p) && signatures < ROUNDS && !NO_FORWARDING ->
                node[p].chain[slot] = SENT_IN(signatures)
            :: else -> node[p].chain[slot] = NOT_RELAYED
            fi
        :: padding && COUNT_PADDED_TESTIMONY -> node[p].chain[slot] = NOT_RELAYED /* It is too large. */
        :: else
        fi
    :: else
    fi
}

inline follow(p, result) {
    if
    :: result == DISMISSAL && !restarted(p) -> dismiss(p, DISMISSAL_LIFTS_ANY_HALT)
    :: result != DISMISSAL && !restarted(p) && !node[p].dismissed && !node[p].moved_on ->
        close_case(p);
        node[p].final_log = RESTARTED + result;
        node[p].seen = NONE;
        node[p].signed_logs = node[p].signed_logs | RESTART_KEEPS_EPOCH_ID * BIT(RESTARTED + result)
    :: else -> node[p].rival_halt = !IGNORE_RIVAL_RULINGS
    fi;
    node[p].rulings = node[p].rulings | BIT(result)
}

/* Sets `count` to the number of values from Y that p holds, and `y_value` to one of them. */
inline count_y_values(p) {
    count = 0;
    y_value = 0;
    for (k : 0 .. SLOTS - 1) {
        if
        :: k >= MEMBERS && node[p].chain[k] -> count++; y_value = k - MEMBERS
        :: else
        fi
    }
}

/*
 * Whether p may sign a verdict, or make a ruling of it. It still signs a dismissal after its own halt has lifted,
 * because the adversary may have shown the closing of e + 1 to it alone, and the others then need its assent.
 */
#define supports(p, value) \
    (!node[p].rival_halt && !(NO_VERDICT_ONCE_LIFTED && node[p].dismissed) \
     && (restarts(value) -> !node[p].dismissed : node[p].proof != CONCLUSIVE))

/* Gives the verdict once the broadcasts have ended. A member that has signed two values counts for nothing. */
inline judge(p) {
    count_y_values(p);
    with_y = count == 1 && restarts(y_value);
    y_guilty = count == 1 && is_wide(y_value);
    set = 0;
    for (k : 0 .. MEMBERS - 1) {
        if
        :: node[p].chain[k] ->
            set = set | restarts(node[k].testimony) << k;
            y_guilty = y_guilty || is_wide(node[k].testimony)
        :: else
        fi
    }
    k = is_majority(set, with_y, y_guilty) + 2 * y_guilty;
    if
    :: supports(p, k) && !has(node[p].assented, k) ->
        node[p].verdict = BIT(k);
        node[p].assented = node[p].assented | BIT(k);
        node[p].assenters = BIT(p)
    :: else
    fi;
    node[p].listening = SECOND_ASSENT && node[p].assented
}

/* Handles `message` at process `to`, which wants it. */
inline receive() {
    if
    :: message <= VOTES(RIGHT) -> receive_votes(to, (message - VOTES(0)))
    :: message == CLOSING(LEFT) || message == CLOSING(RIGHT) -> receive_closing(to, (message - CLOSING(0)))
    :: message == MOVED_ON(LEFT) || message == MOVED_ON(RIGHT) -> receive_moved_on(to)
    :: message == PROOF(WEAK) || message == PROOF(CONCLUSIVE) -> new_proof = message - PROOF(0)
    :: message >= RULING(0) && message < ASSENT ->
        new_rulings = BIT(message - RULING(0));
        new_proof = (message == RULING(DISMISSAL) -> WEAK : NONE)
    :: message == ASSENT -> node[to].assenters = node[to].assenters | BIT(from)
    :: message >= TESTIMONY(0) -> new_proof = WEAK
    fi;
    if
    :: new_proof != NONE -> hold(to, new_proof)
    :: else
    fi;
    if
    :: message >= TESTIMONY(0) -> receive_testimony(to, message - TESTIMONY(0))
    :: else
    fi
}

/* Does what follows at p from the step: a verdict, a ruling, and its vote to close e + 1. */
inline advance(p) {
    if
    :: node[p].listening && node[p].case_age > BROADCAST_END -> judge(p)
    :: else
    fi;
    set = (p == to -> new_rulings : 0);
    if
    :: node[p].verdict ->
        for (k : 0 .. VALUES - 1) {
            if
            :: !supports(p, k) || has(node[p].rulings, outcome(k)) -> node[p].verdict = node[p].verdict & ~BIT(k)
            :: else
            fi;
            set = set | (has(node[p].verdict, k) && is_majority(node[p].assenters, 0, is_wide(k))) << outcome(k)
        }
    :: else
    fi;
    if
    :: set & ~node[p].rulings ->
        for (j : 0 .. WIDTHS) {
            if
            :: has(set & ~node[p].rulings, j) -> follow(p, j)
            :: else
            fi
        }
    :: else
    fi;
    if
    :: on_branch(p) && !halted(p) && node[p].epoch_age > EPOCH_LENGTH ->
        extended = extended | BIT(node[p].final_log)
    :: else
    fi
}

/* ---- What is on the links ---- */

/* Sets `wanted` to the messages that would change p. Any other is acknowledged, and is then not repeated. */
inline find_wanted(p) {
    wanted = (~node[p].rulings & 7) << RULING(0);
    if
    :: node[p].moved_on -> wanted = wanted & ~BIT(RULING(DISMISSAL))
    :: may_open_case(p) -> wanted = wanted | BIT(PROOF(WEAK))
    :: else
    fi;
    if
    :: !restarted(p) && node[p].proof != CONCLUSIVE && !(KEEP_FIRST_PROOF_ONLY && node[p].proof == WEAK) ->
        wanted = wanted | BIT(PROOF(CONCLUSIVE))
    :: else
    fi;
    if
    :: node[p].final_log == NONE && !halted(p) ->
        wanted = wanted | CERTIFICATES & ~(node[p].seen -> BIT(VOTES(node[p].seen)) : 0);
        wanted = wanted & ~(node[p].seen && node[p].proof -> BIT(VOTES(other(node[p].seen))) : 0)
    :: on_branch(p) ->
        /* A halted process goes on comparing. */
        k = other(node[p].final_log);
        wanted = wanted | (has(wanted, PROOF(CONCLUSIVE)) && !undetectable) << CLOSING(k);
        wanted = wanted | may_open_case(p) << VOTES(k);
        wanted = wanted | (!halted(p) && !node[p].moved_on) << MOVED_ON(node[p].final_log)
    :: else
    fi;
    if
    :: (node[p].weak_halt && !node[p].conclusive_halt) || (MOVING_ON_LIFTS_ANY_HALT && node[p].conclusive_halt) ->
        wanted = wanted | BIT(MOVED_ON(LEFT)) | BIT(MOVED_ON(RIGHT))
    :: else
    fi;
    if
    :: may_listen(p) ->
        count_y_values(p);
        for (k : 0 .. SLOTS - 1) {
            wanted = wanted | (!node[p].chain[k] && (k < MEMBERS || count < 2)) << TESTIMONY(k)
        }
    :: else
    fi
}

/* Sets `offered` to the messages that p repeats to q, and that fit in a packet. */
inline find_offered(p, q) {
    offered = node[p].rulings << RULING(0);
    if
    :: !node[p].rival_halt && !halted(q) -> offered = offered & ~BIT(RULING(DISMISSAL)) /* Only the halted ask. */
    :: else
    fi;
    if
    :: p < MEMBERS && q < MEMBERS && node[p].seen == node[p].decided && !halted(p) ->
        offered = offered | BIT(VOTES(node[p].seen))
    :: on_branch(p) ->
        offered = offered | BIT(CLOSING(node[p].final_log));
        offered = offered | (node[p].moved_on && !KEEP_QUIET_AFTER_MOVING_ON) << MOVED_ON(node[p].final_log)
    :: else
    fi;
    if
    :: node[p].proof != NONE ->
        offered = offered | BIT(PROOF(WEAK)) | BIT(PROOF(node[p].proof));
        offered = offered | (node[p].assented & node[q].verdict && !has(node[q].assenters, p)) << ASSENT;
        for (k : 0 .. SLOTS - 1) {
            count = node[p].chain[k] && (is_relayer(p) || is_relayer(q)) && !(k == p && node[p].padded);
            offered = offered | (count && in_time(q, round_sent(p, k))) << TESTIMONY(k)
        }
    :: else
    fi
}

/* Sets `forgeable` to the messages that the adversary can put together. Y assents to every verdict. */
inline find_forgeable() {
    forgeable = voted >> 1 << VOTES(LEFT) | confirmed >> 1 << CLOSING(LEFT) | extended >> 1 << MOVED_ON(LEFT);
    if
    :: has(voted, RIGHT) ->
        forgeable = forgeable | BIT(PROOF(WEAK)) | (BIT(Y_VALUES) - 1) << TESTIMONY(MEMBERS);
        forgeable = forgeable | (has(confirmed, LEFT) && has(confirmed, RIGHT)) << PROOF(CONCLUSIVE)
    :: else
    fi;
    for (k : 0 .. VALUES - 1) {
        set = 0;
        for (j : 0 .. MEMBERS - 1) {
            set = set | has(node[j].assented, k) << j
        }
        forgeable = forgeable | is_majority(set, 1, is_wide(k)) << RULING(outcome(k))
    }
    for (j : 0 .. MEMBERS - 1) {
        forgeable = forgeable | (node[j].chain[j] != 0) << TESTIMONY(j)
    }
}

inline find_pending() {
    find_forgeable();
    for (j : 0 .. N - 1) {
        find_wanted(j);
        pending[link(ADVERSARY, j)] = forgeable & wanted;
        for (i : 0 .. N - 1) {
            if
            :: i != j ->
                find_offered(i, j);
                pending[link(i, j)] = offered & (wanted | BIT(ASSENT));
                overdue[link(i, j)] = overdue[link(i, j)] & pending[link(i, j)]
            :: else
            fi
        }
    }
}

/* Erases what can no longer affect any step, so that states that differ only in that are one state. */
inline forget_dead_values() {
    for (k : 0 .. SLOTS - 1) {
        set = 0;
        count = 0;
        for (i : 0 .. MEMBERS - 1) {
            set = set || may_listen(i) && !node[i].chain[k];
            count = count || may_listen(i)
        }
        for (i : 0 .. MEMBERS - 1) {
            if
            :: node[i].chain[k] && !set -> node[i].chain[k] = (node[i].listening -> NOT_RELAYED : 0)
            :: else
            fi
        }
    }
    for (i : 0 .. N - 1) {
        node[i].testimony = (count -> node[i].testimony : 0);
        node[i].case_age = (node[i].listening -> node[i].case_age : 0);
        node[i].assenters = (node[i].verdict -> node[i].assenters : 0);
        if
        :: restarted(i) || !may_open_case(i) && has(extended, node[i].final_log) -> node[i].epoch_age = 0
        :: else
        fi
    }
}

/* ---- Time ---- */

#define epoch_timer_runs(p) \
    (on_branch(p) && (may_open_case(p) -> node[p].epoch_age <= TESTIFYING \
                                        : node[p].epoch_age <= EPOCH_LENGTH && !has(extended, node[p].final_log)))
#define case_timer_runs(p) (node[p].listening && node[p].case_age <= BROADCAST_END)

#if N == 2
#define links_kept_their_bound (!(overdue[1] | overdue[2]))
#else
#define links_kept_their_bound (!(overdue[1] | overdue[2] | overdue[3] | overdue[5] | overdue[6] | overdue[7]))
#endif

/* Whatever is pending at a tick has been lost so far. A relay sends no more than its capacity, Y's first. */
inline mark_overdue() {
    for (i : 0 .. N * N - 1) {
        overdue[i] = pending[i] & URGENT;
        count = 0;
        for (j : 1 .. SLOTS) {
            k = TESTIMONY(SLOTS - j);
            count = count + has(pending[i], k);
            overdue[i] = overdue[i] & ~((count > RELAY_CAPACITY) << k)
        }
    }
}

/* ---- Properties ---- */

/*
 * A bounded measure of how far p has got. Every delivery between correct processes must raise it. Otherwise a
 * message could be repeated for ever, and the properties, which are checked at rest, would go unchecked.
 */
#define holds(p, slot) ((slot) < SLOTS && node[p].chain[(slot) % SLOTS])
#define rank(p) \
    (node[p].rulings << 13 | node[p].moved_on << 12 | node[p].dismissed << 11 | node[p].proof << 9 \
     | (node[p].final_log != NONE) << 8 | node[p].seen << 6 | node[p].assenters << 3 \
     | holds(p, 0) + holds(p, 1) + holds(p, 2) + holds(p, 3) + holds(p, 4) + holds(p, 5))

/*
 * The system is at rest when no broadcast is running and the correct processes have nothing left to tell each
 * other. Every run comes to rest once its links heal, and stays there if the adversary does no more.
 */
inline evaluate() {
    at_rest = true;
    no_correct_slashed = true;
    set = 0;   /* The final logs of the processes that are not halted. */
    count = 0; /* How many are halted. */
    k = 0;     /* The outcomes of all rulings that are held. */
    for (i : 0 .. N - 1) {
        at_rest = at_rest && !case_timer_runs(i);
        for (j : 0 .. N - 1) {
            at_rest = at_rest && !pending[link(i, j)]
        }
        no_correct_slashed = no_correct_slashed && !(node[i].signed_logs & (node[i].signed_logs - 1));
        set = set | !halted(i) << node[i].final_log;
        count = count + halted(i);
        k = k | node[i].rulings
    }
    ends_in_restart = at_rest && count == 0 && (set == BIT(RESTARTED + 1) || set == BIT(RESTARTED + 2));
    ends_in_dismissal = at_rest && count == 0 && k == BIT(DISMISSAL);
    resumes_without_ruling = count == 0 && k == 0 && node[0].dismissed;
    ends_in_halt = at_rest && count == N && k == 0;
    ends_in_rival_rulings = at_rest && count == N && (k & (k - 1)) != 0;

    set = set & ~BIT(NONE);
    logs_agree = !at_rest || !(set & (set - 1));
    fork_is_undone = SPLITS || !at_rest || confirmed != (BIT(LEFT) | BIT(RIGHT)) || ends_in_restart;
    nobody_stays_halted = SPLITS || !at_rest || count == 0;

#if defined(REACH)
    assert(!REACH)
#elif defined(ONLY)
    assert(ONLY)
#else
    assert(event != deliver || from == ADVERSARY || progress > 0);
    assert(logs_agree);
    assert(no_correct_slashed);
    assert(fork_is_undone);
    assert(nobody_stays_halted)
#endif
}

/* ---- Steps ---- */

/* Prints only when a trail is replayed. */
inline describe_step() {
    if
    :: event == deliver && from == ADVERSARY -> printf("adversary -> %d: message %d\n", to, message)
    :: event == deliver && from != ADVERSARY -> printf("%d -> %d: message %d\n", from, to, message)
    :: event == tick -> printf("tick\n")
    :: event == epoch_timer || event == case_timer -> printf("%e of %d\n", event, to)
    :: else
    fi;
    for (i : 0 .. N - 1) {
        printf("    %d: log %d, proof %d, halted %d, assented %d, rulings %d\n",
               i, node[i].final_log, node[i].proof, halted(i), node[i].assented, node[i].rulings)
    }
}

#define option(n) :: has(pending[link(from, to)], n) -> message = n

inline choose_message() {
    if
    option(0) option(1) option(2) option(3) option(4) option(5) option(6) option(7) option(8) option(9)
    option(10) option(11) option(12) option(13) option(14) option(15) option(16) option(17)
    fi
}

#define receiver(p) :: pending[link(from, p)] -> to = p

inline choose_receiver() {
    if
    receiver(0) receiver(1)
#if N > 2
    receiver(2)
#endif
    :: else -> goto no_step
    fi
}

inline choose_process(p) {
    if
    :: p = 0
    :: p = 1
#if N > 2
    :: p = 2
#endif
    fi
}

/* The adversary has the keys of the faulty relayers, and one more signature if a correct relayer has signed. */
#if VERSION == 1
#define signed_by_correct(slot) (node[0].chain[slot] || node[1].chain[slot] || node[MEMBERS - 1].chain[slot])
#else
#define signed_by_correct(slot) node[CORRECT_RELAYER].chain[slot]
#endif
#define can_sign(slot, round) \
    ((round) >= ((slot) < MEMBERS -> is_relayer(slot) : Y_RELAYS) \
     && (round) <= FAULTY_RELAYERS + (signed_by_correct(slot) != 0))

#define round_option(round) :: can_sign(message - TESTIMONY(0), round) && in_time(to, round) -> signatures = round

/* Nobody passes on a correct relayer's testimony, so the last round, which is accepted longest, stands for all. */
inline choose_signatures() {
    if
    :: message < TESTIMONY(0)
    :: message >= TESTIMONY(0) && message < TESTIMONY(MEMBERS) && is_relayer(message - TESTIMONY(0)) ->
        signatures = ROUNDS
    :: else ->
        if
        round_option(0) round_option(1) round_option(2) round_option(3)
        :: else -> goto no_step
        fi
    fi
}

active proctype world() {
    atomic {
        /* The adversary breaks the inner protocol or not, and chooses what each member decides. */
        node[0].decided = LEFT;
        if
        :: node[1].decided = LEFT
        :: node[1].decided = RIGHT
        /* A mirrored closing: both branches end with the same sequence number and root, but not the same trail. */
        :: node[1].decided = RIGHT; undetectable = COMPARE_ROOTS_ONLY
        fi;
#if MEMBERS > 2
        if
        :: node[2].decided = LEFT
        :: node[2].decided = RIGHT
        fi;
#endif
        d_step {
            for (i : 0 .. MEMBERS - 1) {
                node[i].signed_logs = BIT(node[i].decided);
                voted = voted | BIT(node[i].decided)
            }
        }
        skip;
        goto step
    }
    do
    :: atomic {
        if
        :: /* A correct process sends a message, or repeats it. */
            choose_process(from);
            choose_receiver();
            choose_message();
            if
            :: goto no_step /* The link loses it. */
            :: has(BUDGETED, message) -> /* The link delivers it, and the receiver drops it. */
                overdue[link(from, to)] = overdue[link(from, to)] & ~BIT(message);
                goto no_step
            :: event = deliver;
                signatures = (message >= TESTIMONY(0) -> round_sent(from, message - TESTIMONY(0)) : 0)
            fi
        :: /* The adversary sends a message. */
            event = deliver;
            from = ADVERSARY;
            choose_receiver();
            choose_message();
            choose_signatures();
            if
            :: skip
            :: message == PROOF(WEAK) || message >= TESTIMONY(MEMBERS) && signatures == Y_RELAYS -> padding = true
            fi
#if SPLITS
        :: choose_process(to);
            if
            :: epoch_timer_runs(to) -> event = epoch_timer
            :: case_timer_runs(to) -> event = case_timer
            :: else -> goto no_step
            fi
#else
        :: links_kept_their_bound -> event = tick
#endif
        fi;
#if WIDTHS > 1
        /* The adversary made the certificates, so it chooses whom the proof that opens a case names. */
        if
        :: skip
        :: event == deliver && to < MEMBERS && may_open_case(to) -> wide = true
        fi;
#endif
step:
        skip;
        d_step {
            new_proof = NONE;
            new_rulings = 0;
            progress = -rank(to);
            if
            :: event == deliver -> receive()
            :: event == epoch_timer -> node[to].epoch_age = node[to].epoch_age + STRIDE
            :: event == case_timer -> node[to].case_age = node[to].case_age + STRIDE
            :: event == tick ->
                for (i : 0 .. N - 1) {
                    node[i].epoch_age = node[i].epoch_age + epoch_timer_runs(i);
                    node[i].case_age = node[i].case_age + case_timer_runs(i)
                }
            :: else
            fi;
            for (i : 0 .. N - 1) {
                advance(i)
            }
            progress = progress + rank(to);
            forget_dead_values();
            find_pending();
            if
            :: event == tick -> mark_overdue()
            :: else
            fi;
            describe_step();
            evaluate()
        }
        skip;
no_step:
        skip;
        d_step {
            event = 0;
            from = 0;
            to = 0;
            message = 0;
            signatures = 0;
            wide = false;
            padding = false
        }
    }
    od
}
