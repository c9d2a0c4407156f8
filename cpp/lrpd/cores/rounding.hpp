// What rounding may have come to, as a share of an operation's terms. See linalg/precision.py.
#pragma once

#include <limits>

namespace lrpd {

inline constexpr double kEps = std::numeric_limits<double>::epsilon();
inline constexpr double kFewRoundings = 8 * kEps;
inline constexpr double kSumRounding = 1e-14;
inline constexpr double kChainRounding = 1e-13;
inline constexpr double kLooseRounding = 1e-12;
inline constexpr double kAmplifiedRounding = 1e-10;
inline constexpr double kHalfDigits = 1e-8;
inline constexpr double kQuarterDigits = 1e-4;
inline constexpr double kMostMagnification = 1.0 / kQuarterDigits;

}  // namespace lrpd
