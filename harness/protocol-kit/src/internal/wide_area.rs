//! The delays of a network that spans the world, worked out from the distances between six regions.

use std::time::Duration;

use rand::RngExt;

use super::random;

/// The latitude and longitude of northern Virginia, Oregon, São Paulo, Frankfurt, Singapore and Tokyo.
const REGIONS: [(f64, f64); 6] =
    [(39.0, -77.5), (45.8, -119.7), (-23.5, -46.6), (50.1, 8.7), (1.3, 103.8), (35.7, 139.7)];
/// Light covers 200 km a millisecond in fibre, and routes are taken to be half as long again as great circles.
const KM_PER_MILLISECOND: f64 = 200.0 / 1.5;
const EARTH_RADIUS_KM: f64 = 6371.0;
const WITHIN_A_REGION: Duration = Duration::from_millis(1);
/// No two regions are further apart.
pub const LONGEST_WIDE_AREA_DELAY: Duration = Duration::from_millis(140);

/// The delay between any two processes, each in a region that the seed picks.
pub(super) struct WideArea {
    regions: Vec<usize>,
    delays: [[Duration; REGIONS.len()]; REGIONS.len()],
}

impl WideArea {
    pub fn new(seed: u64, processes: usize) -> Self {
        let mut rng = random::rng(seed, "regions", 0);
        let delays = REGIONS.map(|from| REGIONS.map(|to| delay(from, to)));
        Self {
            regions: (0..processes).map(|_| rng.random_range(0..REGIONS.len())).collect(),
            delays,
        }
    }

    pub fn delay(&self, from: usize, to: usize) -> Duration {
        self.delays[self.regions[from]][self.regions[to]]
    }
}

/// In whole milliseconds, so that it is the same on any platform.
fn delay(from: (f64, f64), to: (f64, f64)) -> Duration {
    let (here, there, apart) =
        (from.0.to_radians(), to.0.to_radians(), (from.1 - to.1).to_radians());
    let angle = (here.sin() * there.sin() + here.cos() * there.cos() * apart.cos()).min(1.0).acos();
    WITHIN_A_REGION + Duration::from_millis((angle * EARTH_RADIUS_KM / KM_PER_MILLISECOND) as u64)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn delays_follow_distance() {
        let delays = WideArea::new(0, 0).delays;
        // Virginia is 6,550 km from Frankfurt.
        assert_eq!((delays[0][3].as_millis(), delays[3][0].as_millis()), (50, 50));
        assert_eq!(delays.as_flattened().iter().min(), Some(&WITHIN_A_REGION));
        // Tokyo is 18,500 km from São Paulo.
        assert_eq!(delays[5][2].as_millis(), 139);
        assert!(delays.as_flattened().iter().all(|delay| *delay <= LONGEST_WIDE_AREA_DELAY));
    }
}
