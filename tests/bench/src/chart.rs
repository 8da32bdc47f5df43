//! The README's chart of what real programs gain, as SVG.

const WIDTH: f64 = 720.0;
const BARS_LEFT: f64 = 200.0;
/// This leaves room for a figure after the longest bar.
const BARS_WIDTH: f64 = 465.0;
const BARS_TOP: f64 = 62.0;
const BAR_HEIGHT: f64 = 10.0;
const JOB_HEIGHT: f64 = 40.0;
/// Colour-blind readers can tell these apart.
const DISKS: [(&str, &str); 3] = [
    ("vdmcache, with no options", "#0072b2"),
    ("nbdkit's cache", "#e69f00"),
    ("the fast disk alone", "#b8b8b8"),
];

/// How many times as fast as on the slow disk alone a job runs.
pub struct Gain<'a> {
    pub job: &'a str,
    pub ours: f64,
    pub nbdkit: f64,
    pub fast: f64,
}

impl Gain<'_> {
    fn bars(&self) -> [f64; DISKS.len()] {
        [self.ours, self.nbdkit, self.fast]
    }
}

fn text(x: f64, y: f64, attributes: &str, words: &str) -> String {
    format!("<text x='{x:.0}' y='{y:.0}' {attributes}>{words}</text>\n")
}

fn bar(x: f64, y: f64, width: f64, colour: &str) -> String {
    format!("<rect x='{x}' y='{y}' width='{width:.1}' height='{BAR_HEIGHT}' fill='{colour}'/>\n")
}

pub fn draw(gains: &[Gain]) -> String {
    let scale = BARS_WIDTH / gains.iter().flat_map(Gain::bars).fold(1.0, f64::max);
    let bottom = BARS_TOP + JOB_HEIGHT * gains.len() as f64;
    let height = bottom + 20.0;
    let mut svg = format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='{WIDTH}' height='{height}' \
         viewBox='0 0 {WIDTH} {height}' font-family='sans-serif' font-size='12' fill='#222'>\n\
         <rect width='100%' height='100%' fill='white'/>\n"
    );
    let title = "Times as fast as on a 5 ms disk (ext4; caches and fast disk are files on tmpfs)";
    svg += &text(12.0, 22.0, "font-size='14' font-weight='bold'", title);
    for (index, (name, colour)) in DISKS.into_iter().enumerate() {
        let x = 12.0 + 210.0 * index as f64;
        svg += &bar(x, 36.0, 14.0, colour);
        svg += &text(x + 20.0, 45.0, "", name);
    }
    let even = BARS_LEFT + scale;
    svg += &format!(
        "<path d='M{even:.1} {}V{bottom}' stroke='#999' stroke-dasharray='2'/>\n",
        BARS_TOP - 4.0
    );
    svg += &text(even, bottom + 12.0, "text-anchor='middle' font-size='10'", "1× is no gain");
    for (index, gain) in gains.iter().enumerate() {
        let mut y = BARS_TOP + JOB_HEIGHT * index as f64;
        svg += &text(BARS_LEFT - 8.0, y + 20.0, "text-anchor='end'", gain.job);
        for (times, (_, colour)) in gain.bars().into_iter().zip(DISKS) {
            svg += &bar(BARS_LEFT, y, times * scale, colour);
            let x = BARS_LEFT + times.max(1.0) * scale + 4.0;
            svg += &text(x, y + 9.0, "font-size='10'", &format!("{times:.1}×"));
            y += BAR_HEIGHT + 1.0;
        }
    }
    svg + "</svg>\n"
}
