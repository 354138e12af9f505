//! Reads a table or a bare list into a page, with the help of `layout`, `columns` and `records`.

use super::columns::Columns;
use super::decimal::{DecimalMark, is_number};
use super::layout::Layout;
use super::page::{MAX_ROWS, Page, Place, Row, Standing, too_many_rows};
use super::records::{self, Record, Separator};
use super::words::{key, quoted};

/// What programs write in place of a number, as keys.
const MISSING: [&str; 6] = ["nan", "inf", "infinity", "na", "null", "none"];
/// What a last row of sums is called, as keys.
const TOTALS: [&str; 5] = ["total", "totals", "grandtotal", "totalstake", "sum"];

pub(super) fn page(text: &str, column: Option<&str>) -> Result<Page, String> {
    let mut page =
        Page { shape: Some("a table"), usual_mark: Some(DecimalMark::Point), ..Page::default() };
    if column.is_none()
        && let Some(rows) = one_line(text)?
    {
        return Ok(Page { rows, ..page });
    }
    records::check_lines(text)?;
    let layout = Layout::of(text, column).ok_or(
        "there are no stakes: the file is not JSON or YAML, nor a table or a list with numbers",
    )?;
    let above = layout.header.as_ref().or(layout.title.last()).map_or(0, |row| row.line);
    let Some(first) = layout.data.first() else {
        // The layout saw only the start of the file, up to its first fault.
        records::each(text, layout.separator, |row| match row.line <= above || row.is_blank() {
            true => Ok(()),
            false => Err(format!("row {}: the data starts too far below the header", row.line)),
        })?;
        return Ok(Page { shape: None, ..page });
    };
    let columns = Columns::of(&layout, column)?;
    page.warnings.extend(check_skipped(&layout, &columns)?);
    page.warnings.extend(comma_doubt(&layout, &columns));
    page.heading = layout.header.as_ref().map(|header| header.cell(columns.stake).to_owned());
    if layout.separator == Separator::Byte(b';') {
        page.usual_mark = Some(DecimalMark::Comma);
    }

    let (mut count, mut hashed) = (0, None);
    records::each(text, layout.separator, |record| {
        if record.line <= above {
            return Ok(());
        }
        count += 1;
        if count > MAX_ROWS {
            return Err(too_many_rows());
        }
        // Pages that were joined repeat their header.
        let repeat = layout.header.as_ref().is_some_and(|header| header.cells == record.cells);
        if record.is_blank() || repeat || is_comment(&record, &columns) {
            return Ok(());
        }
        check_width(&record, layout.header.as_ref(), first)?;
        hashed = hashed.or(record.has_hash().then_some(record.line));
        let name = columns.name.map(|at| record.cell(at)).filter(|name| !name.is_empty());
        page.rows.push(row(record.line, name, record.cell(columns.stake)));
        Ok(())
    })?;
    page.warnings.extend(
        hashed.map(|line| format!("row {line} starts with # and has a stake, so it counts")),
    );
    let sums = |row: &mut Row| row.name.as_ref().is_some_and(|name| TOTALS.contains(&&*key(name)));
    if let Some(Row { place, .. }) = page.rows.pop_if(sums) {
        page.warnings.push(format!("{place} is taken for the total, and is left out"));
    }
    Ok(page)
}

fn row(line: usize, name: Option<&str>, stake: &str) -> Row {
    let (name, stake) = (name.map(str::to_owned), stake.to_owned());
    Row { place: Place::Line(line), name, address: None, stake, standing: Standing::Active }
}

/// The rows of a file that is one line of several numbers.
fn one_line(text: &str) -> Result<Option<Vec<Row>>, String> {
    let list = text.trim();
    if list.contains('\n') {
        return Ok(None);
    }
    let separator =
        [";", "\t", ", ", " ", ","].into_iter().find(|separator| list.contains(separator));
    let Some(separator) = separator else { return Ok(None) };
    let items = list.split(separator).map(str::trim).filter(|item| !item.is_empty());
    let items: Vec<_> = items.take(MAX_ROWS + 1).collect();
    if !items.iter().all(|item| is_number(item)) {
        return Ok(None);
    }
    let line = text[..text.len() - text.trim_start().len()].matches('\n').count() + 1;
    if is_number(list) {
        return Err(format!(
            "row {line}: {} is ambiguous, as one number or several; \
             write one a line, under the header `stake`",
            quoted(list)
        ));
    }
    Ok(Some(items.into_iter().map(|item| row(line, None, item)).collect()))
}

/// A spreadsheet's errors start with # too, and so can the name of a row whose stake is amiss.
fn is_comment(record: &Record, columns: &Columns) -> bool {
    let (start, stake) = (record.cell(0), record.cell(columns.stake));
    let spaced = start == "#" || start.contains("# ");
    let error = columns.stake == 0 && is_damaged(start) && !spaced;
    record.has_hash() && !is_number(stake) && !error && (spaced || record.cells.len() == 1)
}

/// Whether a cell that is no number was meant to be one.
fn is_damaged(cell: &str) -> bool {
    let digits = cell.bytes().filter(u8::is_ascii_digit).count();
    let spreadsheet_error = cell.starts_with('#') && cell.ends_with(['!', '?', '#']);
    MISSING.contains(&&*key(cell))
        || spreadsheet_error
        || (digits * 2 >= cell.len().max(1) && !cell.contains([' ', '-', '/']))
}

/// Makes sure that no validator's row is silently skipped as a title or a header.
fn check_skipped(layout: &Layout, columns: &Columns) -> Result<Vec<String>, String> {
    let skipped = layout.title.iter().chain(layout.header.iter().filter(|_| !layout.certain));
    let mut skipped = skipped.filter(|row| !is_comment(row, columns));
    let doubtful = if layout.certain {
        // One or two can be facts about the export, such as its epoch.
        let staked: Vec<_> = skipped.filter(|row| is_number(row.cell(columns.stake))).collect();
        if let [first, _, _, ..] = staked[..] {
            return Err(format!("row {}: there are stakes above the header", first.line));
        }
        staked
    } else {
        if let Some(row) = skipped.clone().find(|row| is_damaged(row.cell(columns.stake))) {
            let stake = quoted(row.cell(columns.stake));
            return Err(format!("row {}: the stake {stake} is not a number", row.line));
        }
        skipped.next_back().into_iter().collect()
    };
    let warn = |row: &Record| {
        let text = quoted(&row.cells.join(" "));
        format!("row {} ({text}) is taken for a title or a header, and is left out", row.line)
    };
    Ok(doubtful.into_iter().map(warn).collect())
}

/// Returns a warning if text such as `1,500` could be either one number or two cells.
fn comma_doubt(layout: &Layout, columns: &Columns) -> Option<String> {
    let lines = || layout.data.iter().map(|row| row.cells.join(","));
    let index = |line: String| line.split_once(',')?.0.parse::<usize>().ok();
    let counts_from = |start| lines().map(index).eq((start..start + layout.data.len()).map(Some));
    match layout.separator {
        Separator::Nothing if layout.header.is_none() && (counts_from(0) || counts_from(1)) => Some(
            "each row is read as one number; if it is an index and a stake, add the header `id,stake`"
                .into(),
        ),
        Separator::Byte(b',') if columns.stake == 0 && lines().all(|line| is_number(&line)) => Some(
            "each row is read as several cells; if it is one number, make the header `stake`".into(),
        ),
        _ => None,
    }
}

/// A separator inside a cell that has no quotes, as in `a,1,500`, moves or cuts the stake.
fn check_width(record: &Record, header: Option<&Record>, first: &Record) -> Result<(), String> {
    let filled = |row: &Record| row.cells.iter().rposition(|cell| !cell.is_empty());
    let model = header.unwrap_or(first);
    let wider = record.cells.len() > model.cells.len().max(first.cells.len());
    if wider || header.is_some_and(|header| filled(record) > filled(header)) {
        return Err(format!(
            "row {}: there are more cells than in row {}; put quotes around a cell that holds the separator",
            record.line, model.line
        ));
    }
    Ok(())
}
