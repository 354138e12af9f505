use quit_enhance::PermissionedId;
use quit_enhance::parts::Block;
use quit_enhance::testing::setup;

use super::Verdict::{Commit, Skip};
use super::*;

/// Builds a graph from text, and returns whether each leader is committed or skipped. Each of `rounds` is a list of
/// `author:parents`, with a letter for each id. The first round is not listed, and has a vertex from every id.
fn judge(weights: &[u128], leaders: &str, rounds: &[&str]) -> Vec<Verdict> {
    let id = |letter: u8| PermissionedId((letter - b'a').into());
    let mut graph = Graph::new(setup(PermissionedId(0), weights).roster);
    assert!(leaders.bytes().zip(0..).all(|(letter, turn)| graph.roster.leader(turn) == id(letter)));
    let first = graph.roster.ids().map(|author| (1, author, Vec::new()));
    let later = rounds.iter().zip(2..).flat_map(|(text, round)| {
        let words = text.split(' ').map(str::as_bytes);
        words.map(move |word| (round, id(word[0]), word[2..].iter().copied().map(id).collect()))
    });
    for (round, author, parents) in first.chain(later) {
        let vertex = Vertex { slot: Slot { round, author }, parents, block: Block::default() };
        assert!(vertex.is_valid(&graph.roster) && graph.admits(&vertex), "{vertex:?}");
        graph.insert(vertex);
    }
    verdicts(&graph, 0).into_iter().map(|(_, verdict)| verdict).collect()
}

/// Runs `judge` on four ids of equal weight. Rounds 1, 3, 5 and 7 are led by a, d, c and b.
fn four(rounds: &[&str]) -> Vec<Verdict> {
    judge(&[1; 4], "adcb", rounds)
}

/// A second round in which two of the four ids vote for the first leader, a.
const SPLIT: &str = "a:abc b:abc c:bcd d:bcd";
const ALL: &str = "a:abcd b:abcd c:abcd d:abcd";
const WITHOUT_D: &str = "a:abc b:abc c:abc d:abc";

#[test]
fn a_quorum_of_votes_commits_directly() {
    assert_eq!(four(&["a:abc b:abd c:acd"]), [Commit]);
    assert_eq!(four(&["a:abc b:abd c:bcd"]), []);
    assert_eq!(four(&["a:abc b:abd c:bcd d:abc"]), [Commit]);
}

#[test]
fn a_quorum_without_a_vote_skips_directly() {
    assert_eq!(four(&["b:bcd c:bcd d:bcd"]), [Skip]);
    assert_eq!(four(&["a:abc c:bcd d:bcd"]), []);
    assert_eq!(four(&["a:abc b:bcd c:bcd d:bcd"]), [Skip]);
}

#[test]
fn an_anchor_that_reaches_more_than_f_votes_commits_indirectly() {
    assert_eq!(four(&[SPLIT, "a:bcd b:bcd d:abc"]), []);
    assert_eq!(four(&[SPLIT, "a:bcd b:bcd d:abc", "a:abd b:abd d:abd"]), [Commit, Commit]);
}

#[test]
fn an_anchor_that_reaches_f_votes_skips_indirectly_though_the_graph_has_more() {
    assert_eq!(four(&[SPLIT, "a:abc b:abc d:bcd", "a:abd b:abd d:abd"]), [Skip, Commit]);
}

#[test]
fn a_skipped_leader_is_no_anchor() {
    // The leader of round 3, d, has both votes for a among its ancestors. The leader of round 5, c, has only one.
    let third = "a:bcd b:bcd c:bcd d:abc";
    assert_eq!(four(&[SPLIT, third, WITHOUT_D]), []);
    assert_eq!(four(&[SPLIT, third, WITHOUT_D, ALL, ALL]), [Skip, Skip, Commit]);
}

#[test]
fn the_anchor_is_the_next_committed_leader_and_not_the_last() {
    // The leader of round 3, d, has one vote for a among its ancestors. It is committed only through the leader of
    // round 5, c, which has both.
    let (third, fourth) = ("a:abc b:abc c:abc d:bcd", "a:abd b:abd c:abc d:abc");
    assert_eq!(four(&[SPLIT, third, fourth, ALL]), []);
    assert_eq!(four(&[SPLIT, third, fourth, ALL, ALL]), [Skip, Commit, Commit]);
}

#[test]
fn votes_count_by_weight() {
    // A quorum is 7, and f is 3.
    let weighted = |rounds| judge(&[4, 3, 1, 1, 1], "a", rounds);
    assert_eq!(weighted(&["a:ab b:ab"]), [Commit]);
    assert_eq!(weighted(&["b:ab c:ab d:ab e:ab"]), []);
    // Here b and c alone are a quorum.
    assert_eq!(judge(&[1, 4, 3, 1, 1], "a", &["a:abc b:bc c:bc d:abc e:abc"]), [Skip]);
}

#[test]
fn an_anchor_counts_by_weight_too() {
    let weighted = |second| judge(&[1, 4, 1, 3, 1], "ad", &[second, "b:bd d:bcde", "b:bd d:bd"]);
    assert_eq!(weighted("a:bd b:abd c:bd d:bd e:bd"), [Commit, Commit]);
    assert_eq!(weighted("a:abd b:bd c:bd d:abd e:bd"), [Skip, Commit]);
}
