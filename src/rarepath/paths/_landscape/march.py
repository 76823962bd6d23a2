"""The ordered line-integral method: Dijkstra's algorithm, with straight segments for edges.

Lengths are in grid cells. Node (i, j) has the index i * width + j, where width is that of a table
of coefficients on the grid of half the spacing. The midpoint of nodes p and q is then row p + q.
"""

import heapq
import math

import numpy as np

from rarepath._jit import inline, jit
from rarepath._types import Array

# A node is considered once a neighbour is accepted, and is on the front until all its neighbours
# are accepted too. A seed waits its turn like a considered node, but keeps its given value.
FAR, SEED, CONSIDERED, FRONT, BEHIND, WALL = range(6)

_NOISE_VARIES = 2  # the most, as a factor, that a segment's a may change from end to end
_NONLINEAR = 1 / 200  # the most that g's second difference may be, in squares, as a part of 2g
_SHORT = 4  # the squared length up to which a segment is too short to be worth bending


@inline
def form(xx: float, xy: float, yy: float, x: float, y: float) -> float:
    """The quadratic form of a symmetric matrix."""
    return xx * x * x + 2 * xy * x * y + yy * y * y


@inline
def segment(gx: float, gy: float, xx: float, xy: float, yy: float, dx: float, dy: float) -> float:
    """The geometric action |Δ||f| − Δ·f of a step Δ, in the metric a⁻¹, from g = a⁻¹f and a."""
    length = form(yy, -xy, xx, dx, dy) / (xx * yy - xy * xy)
    return math.sqrt(length * form(xx, xy, yy, gx, gy)) - gx * dx - gy * dy


@inline
def coefficients(table: Array, p: int, q: int) -> tuple:
    """The mean of g between two nodes, by Simpson's rule, and a at the midpoint.

    With these a segment's action is exact for a linear drift, and of fourth order for a gradient.
    """
    gx = (table[2 * p, 0] + 4 * table[p + q, 0] + table[2 * q, 0]) / 6
    gy = (table[2 * p, 1] + 4 * table[p + q, 1] + table[2 * q, 1]) / 6
    return gx, gy, table[p + q, 2], table[p + q, 3], table[p + q, 4]


@inline
def faithful(table: Array, p: int, q: int) -> bool:
    """Whether means will do: a changes little, and g is nearly linear and does not reverse."""
    for k in (2, 4):
        if not 1 / _NOISE_VARIES < table[2 * p, k] / table[2 * q, k] < _NOISE_VARIES:
            return False
    xx, xy, yy = table[p + q, 2], table[p + q, 3], table[p + q, 4]
    ux, uy, vx, vy = table[2 * q, 0], table[2 * q, 1], table[2 * p, 0], table[2 * p, 1]
    size = form(xx, xy, yy, ux + vx, uy + vy)
    bend = form(xx, xy, yy, ux + vx - 2 * table[p + q, 0], uy + vy - 2 * table[p + q, 1])
    return form(xx, xy, yy, ux - vx, uy - vy) <= size and bend <= _NONLINEAR * size


@inline
def triangle(table: Array, Q: Array, width: int, p: int, q: int, r: int) -> tuple[float, float]:
    """The least cost of reaching node p from between nodes q and r, and from how far along."""
    dx, dy = p // width - q // width, p % width - q % width
    ex, ey = r // width - q // width, r % width - q % width
    if (dx - ex) ** 2 + (dy - ey) ** 2 > 2 and not faithful(table, p, r):
        return np.inf, 0.0
    u, v = coefficients(table, p, q), coefficients(table, p, r)
    best, along, centre, spacing = np.inf, 0.0, 0.5, 0.5
    for _ in range(3):
        before = here = after = 0.0
        for k in range(-1, 2):
            s = centre + k * spacing
            t = 1 - s
            gx, gy = t * u[0] + s * v[0], t * u[1] + s * v[1]
            xx, xy, yy = t * u[2] + s * v[2], t * u[3] + s * v[3], t * u[4] + s * v[4]
            cost = segment(gx, gy, xx, xy, yy, dx - s * ex, dy - s * ey)
            before, here, after = here, after, t * Q[q] + s * Q[r] + cost
            if after < best:
                best, along = after, s
        vertex = centre - spacing * (after - before) / (2 * (after - 2 * here + before))
        if not -0.25 < vertex < 1.25:
            break
        spacing /= 6
        centre = min(max(vertex, spacing), 1 - spacing)
    return best, along


@inline
def lookup(table: Array, width: int, x: float, y: float) -> tuple:
    """The coefficients at any point, by bilinear interpolation."""
    x, y = min(max(2 * x, 0.0), len(table) // width - 1.5), min(max(2 * y, 0.0), width - 1.5)
    s, t, row = x - int(x), y - int(y), int(x) * width + int(y)
    gx = gy = xx = xy = yy = 0.0
    for corner in range(4):
        k = row + corner // 2 * width + corner % 2
        w = (s if corner // 2 else 1 - s) * (t if corner % 2 else 1 - t)
        gx, gy = gx + w * table[k, 0], gy + w * table[k, 1]
        xx, xy, yy = xx + w * table[k, 2], xy + w * table[k, 3], yy + w * table[k, 4]
    return gx, gy, xx, xy, yy


@inline
def chord(u: tuple, middle: tuple, v: tuple, dx: float, dy: float) -> float:
    """The action of a segment, from the coefficients at its start, its middle and its end."""
    gx, gy = (u[0] + 4 * middle[0] + v[0]) / 6, (u[1] + 4 * middle[1] + v[1]) / 6
    return segment(gx, gy, middle[2], middle[3], middle[4], dx, dy)


@jit
def bending(table: Array, width: int, x: float, y: float, dx: float, dy: float) -> float:
    """What a curved path from (x, y) costs beyond the straight segment with its mean drift.

    Needed round a weakly damped focus. A path there climbs at a tiny angle to the flow, so a small
    error in that angle, from the flow's curvature, is a large error in the cost. The segment is
    split in two at the cheapest point, which leaves a quarter of the error, and so reveals it.

    Without it, test_long_segments_do_not_cheat_in_a_stiff_flow fails.
    """
    u, v = lookup(table, width, x, y), lookup(table, width, x + dx, y + dy)
    middle = lookup(table, width, x + dx / 2, y + dy / 2)
    xx, xy, yy = middle[2:]
    root = math.sqrt(xx * yy - xy * xy)
    nx, ny = (xy * dx - xx * dy) / root, (yy * dx - xy * dy) / root  # normal, in the metric a⁻¹
    centre, spacing, least = 0.0, 1 / 16, np.nan
    for _ in range(2):
        before = here = after = 0.0
        for k in range(-1, 2):
            ex, ey = dx / 2 + (centre + k * spacing) * nx, dy / 2 + (centre + k * spacing) * ny
            if not abs(ex) + abs(ey) < np.inf:
                return 0.0
            corner = lookup(table, width, x + ex, y + ey)
            first = lookup(table, width, x + ex / 2, y + ey / 2)
            second = lookup(table, width, x + (dx + ex) / 2, y + (dy + ey) / 2)
            cost = chord(u, first, corner, ex, ey) + chord(corner, second, v, dx - ex, dy - ey)
            before, here, after = here, after, cost
        curvature = after - 2 * here + before
        shift = (before - after) / (2 * curvature)
        if not (curvature > 0 and abs(centre + spacing * shift) < 0.5):
            return 0.0
        least = here - curvature * shift**2 / 2
        centre, spacing = centre + spacing * shift, spacing / 16
    whole = chord(u, middle, v, dx, dy)
    return max(4 / 3 * (least - whole), -whole)


@jit
def march(table: Array, width: int, disc: Array, nodes: tuple[Array, ...]) -> bool:
    """Accept nodes in order of increasing Q, until all the ``wanted`` ones have been.

    ``disc`` has a row (index offset, di, dj) for each node within reach, nearest first. ``nodes``
    holds six flat arrays, with an entry for each node.
    ``straight`` gets the least cost by a straight last segment, ``direct`` the least by one that
    starts at a node, and ``parent`` that node. The work is done in short spells, so that it can be
    interrupted: True means that there is more.
    """
    state, wanted, Q, straight, direct, parent = nodes
    heap = [(Q[p], p) for p in range(len(Q)) if state[p] < FRONT and Q[p] < np.inf]
    heapq.heapify(heap)
    left = np.sum(wanted & (state < FRONT))
    for _ in range(1 + 50_000_000 // len(disc)):
        if not (heap and left):
            return False
        new = heapq.heappop(heap)[1]
        if state[new] >= FRONT:
            continue
        state[new] = FRONT
        left -= wanted[new]

        for k in range(len(disc)):
            p = new + disc[k, 0]
            if not (state[p] == CONSIDERED or (k < 8 and state[p] == FAR)):
                continue
            # A node that was considered before has only one more starting point to try.
            old = parent[p]
            first, last = (k, k + 1) if state[p] == CONSIDERED else (0, len(disc))
            for m in range(first, last):
                q = p - disc[m, 0]
                if state[q] == FRONT:
                    gx, gy, xx, xy, yy = coefficients(table, p, q)
                    cost = Q[q] + segment(gx, gy, xx, xy, yy, float(disc[m, 1]), float(disc[m, 2]))
                    if cost < direct[p] and (m < 8 or faithful(table, p, q)):
                        direct[p], parent[p] = cost, q
            state[p], best, q = CONSIDERED, direct[p], parent[p]
            other, along = q, 0.0
            # Triangles are dear, so only those beside the best node are tried.
            if q >= 0 and (q != old or abs(q - new) <= width + 1):
                for m in range(8):
                    r = q + disc[m, 0]
                    if state[r] == FRONT and (q != old or r == new):
                        cost, s = triangle(table, Q, width, p, q, r)
                        if cost < best:
                            best, other, along = cost, r, s
            if best < straight[p]:
                straight[p] = best
                x = q // width + along * (other // width - q // width)
                y = q % width + along * (other % width - q % width)
                dx, dy = p // width - x, p % width - y
                if dx * dx + dy * dy > _SHORT:
                    best += bending(table, width, x, y, dx, dy)
                if best < Q[p]:
                    Q[p] = best
                    heapq.heappush(heap, (best, p))

        for k in range(8):
            p = new + disc[k, 0]
            enclosed = state[p] == FRONT
            for m in range(8):
                enclosed = enclosed and state[p + disc[m, 0]] >= FRONT
            if enclosed:
                state[p] = BEHIND
    return True
