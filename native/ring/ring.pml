/* The protocol of ring.h, as master.c, worker.c and tenant/turns.c use it. tests/test_ring.py runs it.
 *
 * Each access to a shared index or flag is a step of its own, and the C code makes them in one order
 * for all processors. The primary buffer has SMALLEST to LARGEST cells, and a slot takes 1 or
 * LONGEST; with long slots the master may also turn back to the start early. With SENDS the worker uses the auxiliary buffer too, also unprompted. That shares its code
 * for sizes and wrapping, so here it is a plain queue. Either side may publish after any slot, which
 * covers every batch threshold and the age limit.
 *
 *   1  `done` never passes `given`                     \
 *   2  the master never takes past `done`               | check_indexes
 *   3  the worker has from 0 to `size` cells to do      |
 *   4  the master has from 0 to `size` cells to take   /
 *   5  no deadlock                                      no state is a valid end
 *   6  no livelock: a run without end puts without end  the progress label
 *
 * A wake-up is lost if both sides rest while the ring holds anything. The other assertions are that
 * no cell is overwritten or misread, and that new slots arrive exactly at their place. */

#define AUXILIARY 2
#define SKIP 9
#define UNUSED 99
#define AWAKE 0
#define WORK 1
#define ROOM 2

byte size;

/* Shared. */
short given, done, made, taken;
byte sleep;
bool armed = true, bell;
byte cells[LARGEST]; /* at a slot's start its length, and 0 where there is none */
short after[AUXILIARY];
bool parked; /* in the futex */

/* The master's. */
short m_start, m_end, m_done, m_made, m_taken;
bool loud;

/* The worker's. */
short w_start, w_end, w_settled, w_made, w_taken = UNUSED;
bool w_origin_is_old;
bool timer; /* a frame can set one */

hidden byte i, at, gap;

inline check_indexes() {
    assert(done <= given);
    assert(m_start <= done);
    assert(given - done <= size);
    assert(done - m_start <= size)
}

/* Only differences matter, so positions count from the origin. */
inline move_origin(by) {
    gap = by;
    given = given - gap; done = done - gap;
    m_start = m_start - gap; m_end = m_end - gap; m_done = m_done - gap;
    w_start = w_start - gap; w_end = w_end - gap; w_settled = w_settled - gap;
    w_origin_is_old = w_origin_is_old || gap % size;
    for (i : 0 .. AUXILIARY - 1) {
        after[i] = (i < w_made - m_taken -> after[i] - gap : 0)
    }
}

inline wake(reason) {
    if
    :: sleep == reason -> sleep = AWAKE; parked = false
    :: else
    fi
}

#define padding(length) (m_end % size + length > size -> size - m_end % size : 0)
#define fits(length) (m_start == m_end || m_end + padding(length) + length - m_start <= size)

inline put(length, turns) {
    if
    :: m_start == m_end -> move_origin(m_end)
    :: else
    fi;
    if
    :: padding(length) || turns -> cells[m_end % size] = SKIP; m_end = m_end + size - m_end % size
    :: else
    fi;
    at = m_end % size;
    for (i : at .. at + length - 1) { assert(!cells[i]) };
    cells[at] = length;
    m_end = m_end + length;
    timer = SENDS
}

/* Takes one slot, or clears `loud`. */
inline take() {
    if
    :: m_taken < m_made && after[0] <= m_start ->
        assert(after[0] == m_start);
        for (i : 1 .. AUXILIARY - 1) { after[i - 1] = after[i] };
        after[AUXILIARY - 1] = 0;
        m_taken++
    :: else ->
        if
        :: m_start != m_done ->
            assert(m_taken == w_made || after[0] > m_start);
            if
            :: cells[m_start] == SKIP -> cells[m_start] = 0; m_start = size; move_origin(size)
            :: else
            fi;
            at = m_start;
            assert(cells[at]);
            m_start = m_start + cells[at];
            cells[at] = 0;
            check_indexes();
            if
            :: m_start == size -> move_origin(size)
            :: else
            fi
        :: else -> loud = false
        fi
    fi
}

inline release() {
    made = made - m_taken; m_made = m_made - m_taken; w_made = w_made - m_taken;
    w_taken = (w_taken == UNUSED -> UNUSED : w_taken - m_taken);
    m_taken = 0 /* and `taken`, from which the others count */
}

proctype master() {
    do
    :: atomic {
            if
            :: d_step { fits(1) -> put(1, false) }
            :: d_step { LONGEST > 1 && 0 < m_start && m_start < m_end && m_end < size -> put(1, true) }
            :: d_step { LONGEST > 1 && LONGEST <= size && fits(LONGEST) -> put(LONGEST, false) }
            fi
        };
progress:
        skip
    :: d_step { given != m_end -> given = m_end; check_indexes() };
        wake(WORK)
    :: d_step { bell || loud -> bell = false; loud = true; m_done = done };
#if SENDS
        m_made = made;
#endif
        if /* all of it, or its turn ends early */
        :: d_step { do :: loud -> take() :: else -> break od; skip }
        :: d_step { SENDS -> take() }
        fi;
#if SENDS
        if
        :: d_step { m_taken -> release() }; wake(ROOM)
        :: else
        fi;
#endif
        if
        :: d_step { !loud -> armed = true };
            loud = done != m_done;
#if SENDS
            loud = loud || made != m_made
#endif
        :: else
        fi
    :: d_step { /* both sides rest */
            given == m_end && !bell && !loud && parked && (m_start != m_end || w_made) ->
            assert(false)
        }
    od
}

inline publish() {
#if SENDS
    made = w_made;
#endif
    d_step { done = w_settled; check_indexes() };
    if
    :: armed -> armed = false; bell = true
    :: else
    fi
}

inline sleep_unless(reason, moved) {
    sleep = reason;
    if
    :: !(moved) -> parked = sleep == reason
    :: else
    fi
}

inline add() {
    do
    :: atomic {
            w_taken = taken;
            if
            :: w_made - w_taken < AUXILIARY ->
                after[w_made - m_taken] = w_settled; w_made++; w_taken = UNUSED; break
            :: else
            fi
        };
        publish();
        sleep_unless(ROOM, taken != w_taken);
        d_step { !parked -> sleep = AWAKE }
    od;
    skip
}

proctype worker() {
    do
    :: atomic {
            d_step {
                w_start != w_end ->
                assert(!w_origin_is_old);
                at = w_start % size;
                if
                :: cells[at] == SKIP -> w_start = w_start + size - at; at = 0
                :: else
                fi;
                assert(cells[at]);
                w_start = w_start + cells[at];
                assert(w_start <= given)
            };
#if SENDS
        };
        if
        :: add()
        :: skip
        fi;
        atomic {
#endif
            w_settled = w_start
        };
        if
        :: publish()
        :: w_start != w_end
        fi
    :: d_step { w_start == w_end -> w_end = given };
        if
        :: d_step { w_start != w_end -> w_origin_is_old = false }
        :: else ->
            sleep_unless(WORK, given != w_start);
            if
            :: d_step { !parked -> sleep = AWAKE }
#if SENDS
            :: d_step { timer -> timer = false; parked = false };
                sleep = AWAKE;
                add();
                publish()
#endif
            fi
        fi
    od
}

init {
    atomic {
        select(size : SMALLEST .. LARGEST);
        run master();
        run worker()
    }
}
