//! CSV, TSV and bare lists.

use super::*;

#[test]
fn a_table_gives_the_same_however_it_is_saved() {
    for text in [
        "name,stake\nStake Co,1234.5\nb,20\nb,3\nz,0",
        "STAKE \tName\r\n1234.5\tStake Co\r\n\r\n20\tb\r\n3\tb\r\n",
        "Validator,Voting Power\rStake Co,\"1,234.50\"\rb,2E1\rb,=\"3\"\r",
        "sep=;\nname;tokens\nStake Co;1.234,5\n;\nb;20\nb;3\n;\n",
        "Validator stake, by name\nExported: today\n\nname;stake\nStake Co;1\u{a0}234,5\nb;20\nb;3",
        "Stake report,,\n,,\n,name,stake\n,Stake Co,1234.5\n,b,20\n,b,3",
        "# made by hand, today\n#,Name,Stake (ATOM),Stake %,Commission\n1,Stake Co,1234.5,98,5\n# a note\n2,b,20,1,5\n3,b,3,1,5",
        "name, stake,\n\"Stake Co\", \"1,234.5\",\nb, 20,\nb, 3,",
        "| name | stake |\n| --- | ---: |\n| Stake Co | 1,234.5 |\n| b | 20 |\n| b | 3 |",
        "Stake Co,1234.5\nb,20\nb,3",
        "1234,5;Stake Co\n20;b\n3;b",
    ] {
        gives(&[text], "Stake Co=1234.5 b=20 b=3", &[]);
    }
    gives(&["name  stake\na     5\nb     3"], "a=5 b=3", &[]);
    gives(&["name,stake\n\"a,\n\"\"b\"\"\",5\n,3"], "a, \"b\"=5 v2=3", &[]);
    gives(&["id,stake\n1,500\n2,300"], "v1=500 v2=300", &[]);
}

#[test]
fn a_list_gives_the_same_however_it_is_saved() {
    for text in [
        "1234567.5\n20\n3\n",
        "\n  1,234,567.5\n\n 20 \n3",
        "1.234.567,5\n20\n3",
        "1 234 567,5\n20\n3",
        "\"1,234,567.5\"\n\"20\"\n\"3\"",
        "1234567.5,\n20,\n3,\n",
        "Stakes at epoch 5\nStake\n1.2345675e6\n20\n3",
        "# heaviest first, 2024\n1234567.5\n20\n3",
        "１２３４５６７．５\n20\n3",
        "1234567.5 20 3\n",
        "1234567.5,20,3",
    ] {
        gives(&[text], "v1=1234567.5 v2=20 v3=3", &[]);
    }
    gives(&["7"], "v1=7", &[]);
}

#[test]
fn a_row_is_left_out_on_a_guess_only_with_a_warning() {
    gives(&["Epoch 5\n20\n3"], "v1=20 v2=3", &["row 1 (`Epoch 5`)"]);
    gives(&["Nom;Mise\na;20\nb;3"], "a=20 b=3", &["row 1 (`Nom Mise`)"]);
    gives(&["Epoch,5\nname,stake\na,20"], "a=20", &["row 1 (`Epoch 5`)"]);
    gives(&["name,stake\na,20\nb,3\nTotal,23"], "a=20 b=3", &["row 4 is taken for the total"]);
    gives(&["name,stake\na,20\n#1 pool,3"], "a=20 #1 pool=3", &["row 3 starts with #"]);
}

#[test]
fn an_ambiguous_comma_or_point_is_never_settled_in_silence() {
    gives(&["3,500\n20"], "v1=3500 v2=20", &["row 1: `3,500` is ambiguous"]);
    gives(&["a;3.500\nb;20"], "a=3500 b=20", &["--decimal-mark"]);
    gives(&["a;3,500\nb;20"], "b=20 a=3.5", &["taken to be a comma"]);
    gives(&["a\t3.500\nb\t20"], "b=20 a=3.5", &["taken to be a point"]);
    gives(&["a;3.500\nb;0.25"], "a=3.5 b=0.25", &[]);
    gives(&["3,500\n1,000,000"], "v2=1000000 v1=3500", &[]);
    gives_with(&mark(DecimalMark::Comma), &["3,500\n20"], "v2=20 v1=3.5", &[]);
    gives_with(&mark(DecimalMark::Point), &["3,500\n20"], "v1=3500 v2=20", &[]);
    gives(&["1,50\n2,7"], "v2=2.7 v1=1.5", &["an index and a stake"]);
    gives(&["Stake, rounded\n3,500\n2,500"], "v1=3 v2=2", &["if it is one number"]);
    refuses(
        &["a;1,5\nb;2.5"],
        "row 2: the stake `2.5` is not a number where the decimal mark is a comma",
    );
    refuses(&["100 200 300"], "one number or several");
}

#[test]
fn two_likely_columns_need_a_choice() {
    let text = "name,Tokens,Voting Power,size\na,5000,5,7";
    refuses(&[text], "columns 2 (`Tokens`), 3 (`Voting Power`) with --stake-column");
    for (choice, expected) in [("tokens", "a=5000"), ("voting_power", "a=5"), ("4", "a=7")] {
        gives_with(&column(choice), &[text], expected, &[]);
    }
    assert!(read_with(&column("5"), &[text]).unwrap_err().contains("none of the columns"));
    gives_with(&column("stake"), &["name,Stake %,Stake\na,100,5"], "a=5", &[]);
    gives_with(&column("Mise"), &["Nom;Rang;Mise\na;1;5"], "a=5", &[]);
    refuses(&["1,a,5\n2,b,3"], "columns 1, 3 with --stake-column");
    gives_with(&column("3"), &["1,a,5\n2,b,3"], "a=5 b=3", &[]);
}

#[test]
fn a_bad_row_is_refused_with_its_number() {
    for (text, cause) in [
        ("name,stake\r\n\r\n\"a\r\nb\",1\r\n\r\nc,-2", "row 6: the stake `-2` is negative"),
        ("name,stake\na,\nb,2", "row 2: there is no stake"),
        ("name,stake\na,1\nb", "row 3: there is no stake"),
        ("name,stake,size\na,n/a,1\nb,2 ATOM,1", "row 2: the stake `n/a` is not a number"),
        ("stake,name\n1,a\n#REF!,b", "row 3: the stake `#REF!`"),
        ("name,stake\na,1\n#1 pool,n/a", "row 3: the stake `n/a`"),
        ("name,stake\na,1,500", "row 2: there are more cells"),
        ("name,stake,\na,1,500", "row 2: there are more cells"),
        ("a,7\nb,8\nc,1,500", "--stake-column"),
        ("stake,name\n1,a\n2,\"b\n3,c\n", "row 3: a quote is never closed"),
        ("a,1\nb,2\nc,3\nname,stake\nd,4", "row 1: there are stakes above the header"),
        ("NaN\n1\n2", "row 1: the stake `NaN`"),
        ("12x\n1\n2", "row 1: the stake `12x`"),
        ("1\n#N/A\n2", "row 2: the stake `#N/A`"),
        ("a,n/a\nb,1\nc,2", "row 1: the stake `n/a`"),
        ("name,stake\n", "there are no validators"),
        ("name,stake\na,0", "no validator has any stake"),
        ("just\nwords", "there are no stakes"),
    ] {
        refuses(&[text], cause);
    }
}
