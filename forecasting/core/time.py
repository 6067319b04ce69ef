"""The lengths of time that the whole product counts in. Light to import: it needs no numpy."""

HOUR_S = 3600
DAY_S = 86400

# Series, forecasts and offers run in steps of a quarter hour, and reach 48 hours ahead.
STEP_S = 900
STEP_H = STEP_S / HOUR_S
STEPS_PER_DAY = DAY_S // STEP_S
HORIZON_STEPS = 2 * STEPS_PER_DAY

# Physics is simulated in ticks of five minutes.
TICK_S = 300
TICK_H = TICK_S / HOUR_S
TICKS_PER_STEP = STEP_S // TICK_S
