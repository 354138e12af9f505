//! JSON and YAML, as each chain writes them.

use super::*;

#[test]
fn each_chain_is_told_from_its_content() {
    let comet = r#"[{"address":"b","voting_power":"3"},{"address":"a","voting_power":36893488147419103233}]"#;
    let genesis = r#"[{"address":"B0","name":"b","power":"3"},{"address":"a","name":"","power":"36893488147419103233"}]"#;
    let cosmos = r#"[{"operator_address":"b","tokens":"3"},{"operator_address":"a","tokens":"36893488147419103233"}]"#;
    for text in [
        &format!(r#"{{"jsonrpc":"2.0","error":"","result":{{"validators":{comet},"total":"2"}}}}"#),
        &format!(r#"{{"validators":{comet},"pagination":{{"next_key":null,"total":"2"}}}}"#),
        &format!("```json\n{comet}\n```\n"),
        &format!("// saved today\n{comet}"),
        &comet.replace(['[', ']'], "").replace("},{", "}\n{"),
        &format!(r#"{{"genesis_time":"","validators":{genesis}}}"#),
        &format!(r#"{{"result":{{"genesis":{{"validators":{genesis}}}}}}}"#),
        &format!(
            r#"{{"app_state":{{"staking":{{"validators":[{{"tokens":"9"}}]}}}},"consensus":{{"validators":{genesis}}}}}"#
        ),
        &format!(r#"{{"validators":[],"app_state":{{"staking":{{"validators":{cosmos}}}}}}}"#),
        r#"{"result":{"current":[{"votePubkey":"b","nodePubkey":"n","activatedStake":3}],
            "delinquent":[{"votePubkey":"a","nodePubkey":"n","activatedStake":36893488147419103233},
                          {"votePubkey":"c","activatedStake":0}]}}"#,
        r#"{"totalActiveStake":1,"validators":[
            {"identityPubkey":"n","voteAccountPubkey":"b","activatedStake":3,"delinquent":false},
            {"identityPubkey":"m","voteAccountPubkey":"a","activatedStake":36893488147419103233,"delinquent":true}]}"#,
        r#"{"result":{"activeValidators":[
            {"suiAddress":"0x1","name":"b","votingPower":"9000","stakingPoolSuiBalance":"3"},
            {"suiAddress":"0x2","name":"a","votingPower":"1000","stakingPoolSuiBalance":"36893488147419103233"}]}}"#,
        r#"{"result":{"next_validators":[{"account_id":"c","stake":"9"}],"current_validators":[
            {"account_id":"b","stake":"3"},{"account_id":"a","stake":"36893488147419103233"}]}}"#,
        "# saved\n---\nValidators:\n- Address: b\n  Voting_Power: 3\n- {address: a, voting_power: 36893488147419103233}\n",
    ] {
        gives(&[text], "a=36893488147419103233 b=3", &[]);
    }
    for text in [r#"[0.1, "3e0"]"#, "- 0.1\n- '3'\n"] {
        gives(&[text], "v2=3 v1=0.1", &[]);
    }
}

/// Validators with the stakes 1, 2 and so on, and these further fields.
fn cosmos(rows: &[&str]) -> String {
    let row = |(fields, n)| {
        format!(
            r#"{{"operator_address":"o{n}","description":{{"moniker":"m{n}"}},"tokens":"{n}",{fields}}}"#
        )
    };
    format!(r#"{{"result":[{}]}}"#, rows.iter().zip(1..).map(row).collect::<Vec<_>>().join(","))
}

#[test]
fn only_cosmos_validators_that_are_bonded_and_not_jailed_count() {
    for [bonded, unbonding] in [
        ["2", "1"],
        ["3", "2"],
        [r#""BOND_STATUS_BONDED""#, r#""BOND_STATUS_UNBONDING""#],
        [r#""Bonded""#, r#""Unbonded""#],
    ] {
        let text = cosmos(&[
            &format!(r#""status":{unbonding},"jailed":false"#),
            &format!(r#""status":{bonded},"jailed":false"#),
            &format!(r#""status":{bonded},"jailed":true"#),
            &format!(r#""status":{bonded}"#),
        ]);
        gives(&[&text], "m4=4 m2=2", &[]);
    }
    refuses(&[&cosmos(&[r#""status":2,"consensus_pubkey":{}"#])], "no validator is bonded");
    refuses(&[&cosmos(&[r#""status":2"#, r#""jailed":false"#])], "validator 2: only some");
    refuses(&[&cosmos(&[r#""status":4"#])], "status `4` is unknown");

    // A page can hold only validators that are unbonding.
    let unbonding = r#"[{"operator_address":"late","tokens":"9","status":2}]"#;
    gives(&[unbonding, &cosmos(&[r#""status":3"#])], "m1=1", &[]);
}

#[test]
fn cosmos_yaml_is_read_old_and_new() {
    let new = "pagination:\n  next_key: null\n  total: \"0\"\nvalidators:\n\
        - consensus_pubkey:\n    '@type': /cosmos.crypto.ed25519.PubKey\n  description:\n    details: |\n      Two,\n      lines\n    moniker: no\n  jailed: false\n  operator_address: o1\n  status: BOND_STATUS_BONDED\n  tokens: 123456789012345678901234567\n\
        - jailed: True\n  operator_address: o2\n  status: BOND_STATUS_BONDED\n  tokens: \"5\"\n";
    let old = "- |\n  operatoraddress: o1\n  jailed: false\n  status: 2\n  tokens: \"123456789012345678901234567\"\n  description:\n    moniker: no\n\
        - |\n  operatoraddress: o2\n  jailed: false\n  status: 0\n  tokens: \"5\"\n";
    for text in [new, old] {
        gives(&[text], "no=123456789012345678901234567", &[]);
    }
    refuses(&[&new.repeat(2)], "is given twice");
}

#[test]
fn a_field_can_be_chosen() {
    let text = r#"[{"name":"a","stake":1,"votingPower":2}]"#;
    refuses(&[text], "ambiguous; choose one of `votingPower`, `stake` with --stake-column");
    gives_with(&column("voting_power"), &[text], "a=2", &[]);
    assert!(read_with(&column("size"), &[text]).unwrap_err().contains("none of `name`, `stake`"));
}

#[test]
fn a_bad_document_is_refused_with_its_cause() {
    for (text, cause) in [
        (" \n", "empty"),
        ("{}", "no list of validators"),
        (r#"{"validators":[]}"#, "there are no validators"),
        (r#"{"validators":[{"power":"1"}"#, "cut short"),
        (r#"{"validators":[{"power":"1"},]}"#, "not valid JSON"),
        ("validators:\n- power: \"1\n", "not valid YAML"),
        (r#"{"error":{"code":-32603,"data":"page should be 1"}}"#, "page should be 1"),
        (r#"{"code":12,"message":"Not Implemented"}"#, "is an error: `Not Implemented`"),
        ("<html>\n<h1>502</h1>\n</html>", "HTML"),
        ("seed = 5\nepochs = 3\n", "scenario"),
        (r#"{"genesis_time":"","consensus":{"validators":[]}}"#, "genesis lists no validators"),
        (r#"[{"power":1},{"power":null}]"#, "validator 2: there is no `power`"),
        (r#"[{"power":1},{"power":-1}]"#, "validator 2: the stake `-1` is negative"),
        (r#"[{"power":1},{"power":1,"power":2}]"#, "validator 2: the key `power` is given twice"),
        ("[[1, 500], [2, 300]]", "several lists of numbers"),
        (r#"[{"size":1}]"#, "--stake-column"),
    ] {
        refuses(&[text], cause);
    }
}
