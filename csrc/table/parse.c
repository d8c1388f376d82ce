#include "table/parse.h"

#include <float.h>
#include <math.h>
#include <stddef.h>
#include <stdint.h>

enum {
    MOST_DIGITS = 19,  /* that fit 64 bits */
    EXACT_POWER = 22,  /* the highest power of ten that a double holds */
    MOST_PLACES = 200  /* which keeps every remainder clear of underflow */
};

static const double POWERS[EXACT_POWER + 1] = {1e0,  1e1,  1e2,  1e3,  1e4,  1e5,  1e6,  1e7,
                                               1e8,  1e9,  1e10, 1e11, 1e12, 1e13, 1e14, 1e15,
                                               1e16, 1e17, 1e18, 1e19, 1e20, 1e21, 1e22};

static int is_digit(char c) { return (unsigned)(c - '0') < 10; }

/* digits / 10^places, correctly rounded, or NaN where that is not certain.
 *
 * If both are exact doubles, one operation rounds correctly. Otherwise the quotient is carried as
 * high + low, good to about 2^-100, and is kept unless it lies as near as that to a tie. */
static double scaled(uint64_t digits, int places) {
    if (digits >> DBL_MANT_DIG == 0 && places >= -EXACT_POWER && places <= EXACT_POWER) {
        const double whole = (double)(int64_t)digits;
        return places < 0 ? whole * POWERS[-places] : whole / POWERS[places];
    }
    if (places < 0 || places > MOST_PLACES) return NAN;
    double high = (double)digits;
    const uint64_t rounded = (uint64_t)high;
    double low = digits >= rounded ? (double)(digits - rounded) : -(double)(rounded - digits);
    for (; places > 0; places -= EXACT_POWER) {
        const double power = POWERS[places < EXACT_POWER ? places : EXACT_POWER];
        const double quotient = high / power;
        low = (fma(-quotient, power, high) + low) / power;
        high = quotient;
    }
    const double margin = high * 0x1p-90, value = high + (low + margin);
    return value == high + (low - margin) ? value : NAN;
}

/* Append to `digits`. `count` leaves out the zeros before the first other digit. */
static const char *parse_digits(const char *at, uint64_t *digits, ptrdiff_t *count) {
    while (!*count && *at == '0') at++;
    const char *first = at;
    uint64_t sum = *digits;
    while (is_digit(*at)) sum = 10 * sum + (uint64_t)(*at++ - '0');
    *digits = sum;
    *count += at - first;
    return at;
}

/* Returns the end of the number that starts at `at`, or NULL. */
static const char *parse_number(const char *at, char mark, double *value) {
    const int is_negative = *at == '-';
    at += is_negative | (*at == '+');
    if (!is_digit(*at)) return NULL;
    uint64_t digits = 0;
    ptrdiff_t count = 0, places = 0;
    at = parse_digits(at, &digits, &count);
    if (*at == mark && is_digit(at[1])) {
        const char *first = at + 1;
        at = parse_digits(first, &digits, &count);
        places = at - first;
    }
    if (count > MOST_DIGITS || places > MOST_PLACES) return NULL;
    if (*at == 'e' || *at == 'E') {
        const int is_small = *++at == '-';
        int exponent = 0;
        at += is_small | (*at == '+');
        if (!is_digit(*at)) return NULL;
        while (is_digit(*at) && exponent < 1000) exponent = 10 * exponent + (*at++ - '0');
        places += is_small ? exponent : -exponent;
    }
    const double size = scaled(digits, (int)places);
    *value = copysign(size, 0.5 - is_negative);
    return size == size ? at : NULL;
}

static const char *skip_blanks(const char *at, char separator) {
    while (*at == ' ' || (*at == '\t' && separator != '\t')) at++;
    return at;
}

long long suresep_parse_table(const char *text, long long size, char separator, char mark, int fewest,
                              int most, int width, long long room, double *out) {
    if (FLT_EVAL_METHOD != 0) return 0; /* the x87 rounds twice */
    const char *at = text;
    for (long long rows = 1; rows <= room; rows++, out += width) {
        int cells = 0, numbers = 0;
        for (;; at += separator != ' ') {
            at = skip_blanks(at, separator);
            if (*at != separator && *at != '\n' && *at) {
                if (cells >= most || !(at = parse_number(at, mark, out + cells))) return 0;
                numbers++;
            } else if (separator == ' ') {
                break;
            } else if (cells < width) {
                out[cells] = NAN;
            }
            if (cells <= width) cells++;
            const char *next = skip_blanks(at, separator);
            if (separator == ' ' ? next == at : *next != separator) {
                at = next;
                break;
            }
            at = next;
        }
        if (cells < fewest || !numbers) return 0;
        while (cells < width) out[cells++] = NAN;
        if (*at != '\n') return at == text + size ? rows : 0;
        at++;
    }
    return 0;
}
