// Marching squares: where a plane's values cross a level, as a path in mm. Its `points` lie on it.

export function contour({ values, columns, rows }, level) {
  const path = Object.assign(new Path2D(), { points: [] });
  const width = columns.length;
  for (let row = 0; row + 1 < rows.length; row++) {
    for (let column = 0; column + 1 < width; column++) {
      const first = row * width + column;
      const above =
        (values[first] >= level) +
        (values[first + 1] >= level) +
        (values[first + width] >= level) +
        (values[first + width + 1] >= level);
      if (above === 0 || above === 4) continue;
      const corners = [
        [columns[column], rows[row], values[first]],
        [columns[column + 1], rows[row], values[first + 1]],
        [columns[column + 1], rows[row + 1], values[first + width + 1]],
        [columns[column], rows[row + 1], values[first + width]],
      ];
      if (corners.some((corner) => Number.isNaN(corner[2]))) continue;
      let isOpen = false;
      corners.forEach(([x, y, value], corner) => {
        const [nextX, nextY, next] = corners[(corner + 1) % 4];
        if (value >= level === next >= level) return;
        const share = (level - value) / (next - value);
        path.points.push([x + share * (nextX - x), y + share * (nextY - y)]);
        path[isOpen ? "lineTo" : "moveTo"](...path.points.at(-1));
        isOpen = !isOpen;
      });
    }
  }
  return path;
}
