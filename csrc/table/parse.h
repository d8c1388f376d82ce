/* The quick way through a text table. cffi reads this file, so it has no directives. */

/* Parse lines of plain decimal numbers into out[room][width], exactly as strtod would.
 *
 * `text` ends with a zero byte after `size` bytes, and its last line has no line end. A space as
 * `separator` stands for any run of blanks. Each line has at least `fewest` cells, and only its
 * first `most` (at most `width`) may hold numbers. Empty and absent cells are NaN.
 *
 * Returns the number of lines, or 0 on anything else. The caller then takes a slower way. */
long long suresep_parse_table(const char *text, long long size, char separator, char mark, int fewest,
                              int most, int width, long long room, double *out);
